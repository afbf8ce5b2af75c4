#pragma once

#include "model/embedder.h"
#include "model/stored_weights.h"

namespace skiplane {

struct TowerFiles {
  TowerConfig config;
  StoredTensors tensors;
};

// A vision encoder, and the projector from its features to a decoder's rows: Liu et al., "Improved Baselines with
// Visual Instruction Tuning" (2023).
class Tower {
 public:
  Tower(Device& device, const TowerConfig& config, int outputs, const StoredTensors& tensors,
        std::optional<DType> precision, const std::atomic<bool>& cancelled, Use use = Use::Inference);

  const TowerConfig& config() const { return config_; }
  Parameters& parameters() { return parameters_; }
  size_t weightBytes() const { return weightBytes_; }
  int firstPatchRow() const { return config_.classToken ? 1 : 0; }

  // The last layer's rows, with a sequence for each tile. The hook also meets the first layer's input, as the output of
  // layer 0.
  Var encode(const Pass& pass, std::vector<uint8_t> tiles, LayerHook& hook, LayerWork& work) const;
  Var project(const Pass& pass, const Var& features) const;
  Parameter* newline() const { return newline_; }  // may be null

 private:
  TowerConfig config_;
  Parameters parameters_;
  std::unique_ptr<Embedder> embedder_;
  std::optional<LayerNorm> inputNorm_;
  Stack stack_;
  Linear up_;
  Linear down_;
  Parameter* newline_;
  size_t weightBytes_;
};

}  // namespace skiplane
