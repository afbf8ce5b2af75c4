#include "addon/tuning_options.h"

#include "addon/decoder_options.h"
#include "addon/vision_options.h"

namespace skiplane::addon {
namespace {

tuning::RunOptions toRunOptions(const Argument& given) {
  return {toPrecisionOrAuto(given["precision"]), given["seed"].uint32()};
}

speculation::DraftConfig toDraftConfig(const Argument& given) {
  using speculation::Compression;
  const auto mode = given["compressor"].choice<Compression>({{"pruning", Compression::Pruning},
                                                             {"pooling", Compression::Pooling},
                                                             {"convolution", Compression::Convolution},
                                                             {"resampler", Compression::Resampler},
                                                             {"text-only", Compression::TextOnly},
                                                             {"weighted", Compression::Weighted},
                                                             {"concatenated", Compression::Concatenated},
                                                             {"selected", Compression::Selected},
                                                             {"none", Compression::None}});
  return {toDecoderConfig(given["stack"]),
          given["normsInput"].boolean(),
          given["fuseBiased"].boolean(),
          {mode, given["pruningRatio"].int32(), given["poolingRatio"].int32(), given["convolutionRatio"].int32(),
           given["queries"].int32(), given["resamplerHeads"].int32()}};
}

}  // namespace

tuning::FineTuningOptions toFineTuningOptions(const Argument& given) {
  using tuning::Trains;
  tuning::FineTuningOptions options{
      toRunOptions(given),
      toDecoderConfig(given["config"]),
      toStoredTensors(given["tensors"]),
      toTowerFiles(given["tower"]),
      given["trains"].choice<Trains>(
          {{"whole", Trains::Whole}, {"projector", Trains::Projector}, {"adapters", Trains::Adapters}}),
      given["freezesTower"].boolean(),
      given["rank"].int32(),
      given["alpha"].size(),
      given["checkpoints"].boolean(),
      static_cast<int>(given["lossRows"].number(0, 1 << 20)),
      toVisualReducerSpec(given["reducer"])};
  options.config.tied = given["tied"].boolean();
  return options;
}

tuning::DistillingOptions toDistillingOptions(const Argument& given) {
  const Argument tensors = given["tensors"];
  return {toRunOptions(given), toDraftConfig(given["config"]),
          tensors.isGiven() ? std::optional(toStoredTensors(tensors)) : std::nullopt, given["logitWeight"].size(),
          given["featureWeight"].size()};
}

tuning::Example toExample(const Argument& given) {
  return {given["tokens"].int32s(), given["answers"].bytes(), toPictures(given["pictures"])};
}

tuning::Parts toParts(const Argument& given) {
  tuning::Parts parts;
  for (const Argument& part : given.items()) {
    if (part.isInt32Array()) {
      parts.lessons.push_back(part.int32s());
      continue;
    }
    auto& examples = parts.examples.emplace_back();
    for (const Argument& example : part.items()) examples.push_back(toExample(example));
  }
  return parts;
}

speculation::Shortlist toShortlist(const Argument& given) {
  return {given["tokens"].int32s(), toStoredTensor(given["head"])};
}

speculation::DraftFiles toDraftFiles(const Argument& given) {
  const Argument shortlist = given["shortlist"];
  return {toDraftConfig(given["config"]), toStoredTensors(given["tensors"]), toPrecisionOrAuto(given["precision"]),
          shortlist.isGiven() ? std::optional(toShortlist(shortlist)) : std::nullopt};
}

}  // namespace skiplane::addon
