#include "addon/vision_options.h"

#include <algorithm>
#include <cmath>

#include "addon/decoder_options.h"
#include "addon/options.h"

namespace skiplane::addon {
namespace {

void readEncoder(const Argument& given, StackConfig& config) {
  config.layers = given["layers"].int32();
  BlockConfig& block = config.block = toBlockConfig(given);
  block.preNorm = true;
  block.gated = false;
  block.biases = {};
  block.attentionScale = static_cast<float>(std::sqrt(block.heads / std::max<double>(1, block.width)));
}

std::vector<int32_t> int32sIfGiven(const Argument& given) {
  return given.isGiven() ? given.int32s() : std::vector<int32_t>();
}

}  // namespace

std::optional<TowerFiles> toTowerFiles(const Argument& tower) {
  if (!tower.isGiven()) return std::nullopt;
  const Argument given = tower["config"];
  TowerConfig config;
  readEncoder(given, config);
  config.image = toImageConfig(given["image"]);
  config.classToken = given["classToken"].boolean();
  config.projectorActivation = toActivation(given["projectorActivation"]);
  config.projectorBiased = given["projectorBiased"].boolean();
  config.newline = given["newline"].boolean();
  return TowerFiles{config, toStoredTensors(tower["tensors"])};
}

vision::GuideFiles toGuideFiles(const Argument& guide) {
  vision::GuideFiles files{toDecoderConfig(guide["text"]["config"]),
                           toStoredTensors(guide["text"]["tensors"]),
                           {},
                           toStoredTensors(guide["tail"]["tensors"]),
                           guide["skipped"].int32()};
  files.text.outputs = guide["outputs"].int32();
  readEncoder(guide["tail"]["config"], files.tail);
  return files;
}

vision::Picture toPicture(const Argument& picture) { return {picture["pixels"].bytes(), picture["layout"].int32s()}; }

std::vector<vision::Picture> toPictures(const Argument& given) {
  std::vector<vision::Picture> pictures;
  for (const Argument& picture : given.items()) pictures.emplace_back(toPicture(picture)).at = picture["at"].int32();
  return pictures;
}

std::optional<vision::ReducerSpec> toVisualReducerSpec(const Argument& reducer) {
  if (!reducer.isGiven()) return std::nullopt;
  vision::ReducerSpec spec{reducer["name"].text(), reducer["keep"].int32(),
                           Settings(toNumbersByName(reducer["settings"])), int32sIfGiven(reducer["words"]),
                           int32sIfGiven(reducer["skips"])};
  if (reducer["filters"].isGiven()) spec.filters = toLayers(reducer["filters"]);
  if (reducer["stages"].isGiven()) spec.stages = reducer["stages"].numbers();
  return spec;
}

std::shared_ptr<const vision::Opening> toOpening(const Argument& given) {
  if (!given.isGiven()) return nullptr;
  auto opening = std::make_shared<vision::Opening>();
  opening->key = given["key"].text();
  require(!opening->key.empty(), "expected an opening to have a key");
  opening->length = given["length"].int32();
  opening->pictures = toPictures(given["pictures"]);
  opening->reducer = toVisualReducerSpec(given["reducer"]);
  if (given["pack"].isGiven()) opening->pack = Settings(toNumbersByName(given["pack"]));
  return opening;
}

}  // namespace skiplane::addon
