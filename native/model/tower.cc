#include "model/tower.h"

namespace skiplane {

Tower::Tower(Device& device, const TowerConfig& config, int outputs, const StoredTensors& tensors,
             std::optional<DType> precision, const std::atomic<bool>& cancelled, Use use)
    : config_(checked(config)),
      parameters_(device),
      embedder_(
          makePatchEmbedder(parameters_, config_.image, config.block.width, config.classToken, !config.classToken)),
      inputNorm_(config.block.normIf(config.classToken, parameters_, "inputNorm")),
      stack_(parameters_, config, /*inputIsNormalized=*/false),
      up_(parameters_, "projector.up", config.block.width, outputs, config.projectorBiased),
      down_(parameters_, "projector.down", outputs, outputs, config.projectorBiased),
      newline_(config.newline ? parameters_.add({"newline", ParameterKind::Embedding, 1, outputs}) : nullptr),
      weightBytes_(loadParameters(parameters_, tensors, precision, cancelled, use)) {}

Var Tower::encode(const Pass& pass, std::vector<uint8_t> tiles, LayerHook& hook, LayerWork& work) const {
  const size_t count = tiles.size() / config_.image.bytes();
  const Batch batch{std::vector(count, firstPatchRow() + config_.image.patches()), {}, {}, std::move(tiles)};
  Var input = embedder_->forward(pass, batch, nullptr);
  if (inputNorm_) input = norm(pass, input, {}, nullptr, *inputNorm_);
  return stack_.forward(pass, hook.afterLayer(0, input), {1, config_.layers}, hook, work);
}

Var Tower::project(const Pass& pass, const Var& features) const {
  return feedForward(pass, features, up_, config_.projectorActivation, {}, down_);
}

}  // namespace skiplane
