#include "addon/decoder_options.h"

#include <cmath>

#include "addon/options.h"
#include "addon/vision_options.h"

namespace skiplane::addon {
namespace {

generation::Sampling toSampling(const Argument& given) {
  const auto within = [&](const char* key, double least, double most) {
    return static_cast<float>(given[key].number(least, most));
  };
  const bool isGreedy = within("temperature", 0, 1e4) == 0;
  generation::Sampling sampling{
      {isGreedy ? 0 : within("temperature", 1e-6, 1e4), static_cast<int32_t>(within("topK", 0, 1 << 24)),
       within("topP", 0, 1), within("minP", 0, 1)},
      within("repetitionPenalty", 1e-3, 1e3),
      within("presencePenalty", -1e3, 1e3),
      within("frequencyPenalty", -1e3, 1e3)};
  const std::vector<int32_t> tokens = given["bias"]["tokens"].int32s();
  const std::vector<float> amounts = given["bias"]["amounts"].floats();
  require(tokens.size() == amounts.size(), "expected an amount for each biased token");
  for (size_t i = 0; i < tokens.size(); ++i) {
    require(std::abs(amounts[i]) <= 1e6, "expected a bias within a million of 0, got ", amounts[i]);
    sampling.bias.emplace_back(tokens[i], amounts[i]);
  }
  sampling.seed = given["seed"].uint32();
  return sampling;
}

}  // namespace

DecoderConfig toDecoderConfig(const Argument& given) {
  DecoderConfig config;
  config.vocabulary = given["vocabulary"].int32();
  config.tokens = config.vocabulary;
  config.positions = given["positions"].int32();
  config.layers = given["layers"].int32();
  config.embeddingScale = given["embeddingScale"].size();
  config.windows = given["windows"].numbers();
  for (const Argument& rotary : given["rotaries"].items())
    config.rotaries.push_back({rotary["frequencies"].numbers(), rotary["gain"].size()});
  BlockConfig& block = config.block = toBlockConfig(given);
  block.preNorm = true;
  block.keyHeads = given["keyHeads"].int32();
  block.headWidth = given["headWidth"].int32();
  block.rmsNorm = given["rmsNorm"].boolean();
  block.headNorms = given["headNorms"].boolean();
  block.updateNorms = given["updateNorms"].boolean();
  block.parallel = given["parallel"].boolean();
  block.attentionScale = given["attentionScale"].size();
  return config;
}

std::optional<DType> toPrecisionOrAuto(const Argument& precision) {
  return precision.text() == "auto" ? std::nullopt : std::optional(toPrecision(precision));
}

std::map<std::string, double> toNumbersByName(const Argument& settings) {
  std::map<std::string, double> numbers;
  for (const std::string& name : settings.keys()) numbers[name] = settings[name.c_str()].number(-HUGE_VAL, HUGE_VAL);
  return numbers;
}

StoredTensor toStoredTensor(const Argument& given) {
#define SKIPLANE_NAME_ENCODING(Name) {#Name, Encoding::Name},
  const auto encoding = given["encoding"].choice<Encoding>({SKIPLANE_FOR_EACH_ENCODING(SKIPLANE_NAME_ENCODING)});
#undef SKIPLANE_NAME_ENCODING
  StoredTensor tensor{given["path"].text(),
                      static_cast<uint64_t>(given["offset"].number(0, 0x1p53)),
                      encoding,
                      given["rows"].int32(),
                      given["columns"].int32(),
                      given["transposed"].flag()};
  if (given["pick"].isGiven()) tensor.pick = given["pick"].int32s();
  tensor.plusOne = given["plusOne"].flag();
  return tensor;
}

StoredTensors toStoredTensors(const Argument& given) {
  StoredTensors tensors;
  for (const std::string& name : given.keys()) {
    for (const Argument& piece : given[name.c_str()].items()) tensors[name].push_back(toStoredTensor(piece));
  }
  return tensors;
}

generation::GenerationOptions toGenerationOptions(const Argument& given) {
  generation::GenerationOptions options{toSampling(given["sampling"]), given["maxTokens"].int32(),
                                        given["stopTokens"].int32s()};
  if (given["alternatives"].isGiven())
    options.alternatives = static_cast<int>(given["alternatives"].number(0, Distribution::kMostLeaders));
  if (const Argument rule = given["earlyExit"]; rule.isGiven())
    options.earlyExit = {toLayers(rule["layers"]), rule["lambda"].number(-2, 2), rule["meanLength"].number(1, 1e9)};
  options.traces = given["trace"].flag();
  options.fitsContext = given["fitsContext"].flag();
  options.opening = toOpening(given["opening"]);
  return options;
}

generation::DrafterSpec toDrafterSpec(const Argument& given) {
  if (!given.isGiven()) return {};
  generation::DrafterSpec spec{given["name"].text(), toNumbersByName(given["settings"])};
  const Argument source = given["source"];
  if (!source.isGiven()) return spec;
  if (source["features"].flag()) {
    spec.features = true;
  } else if (source["model"].isGiven()) {
    spec.modelNumber = static_cast<int32_t>(source["model"].number(0, INT32_MAX));
  } else {
    spec.layers = static_cast<int>(source["layer"].number(1, INT32_MAX));
  }
  return spec;
}

std::vector<int32_t> toLayers(const Argument& layers) {
  std::vector<int32_t> numbers;
  for (const Argument& layer : layers.items()) numbers.push_back(layer.int32());
  return numbers;
}

}  // namespace skiplane::addon
