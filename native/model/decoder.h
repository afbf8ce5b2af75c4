#pragma once

#include "model/config.h"
#include "model/kv_cache.h"
#include "model/tower.h"

namespace skiplane {

// New tokens for one sequence, as KvCache::append takes them.
struct Feed {
  KvCache* cache;
  std::vector<int32_t> tokens;
  std::vector<int32_t> parents = {};
  int answers = 1;  // how many of the last tokens' outputs are wanted
};

// A language model. With a cache, its activations are f32.
class Decoder {
 public:
  Decoder(Device& device, const DecoderConfig& config, const StoredTensors& tensors, std::optional<DType> precision,
          const std::atomic<bool>& cancelled, Use use = Use::Inference);

  Device& device() const { return parameters_.device(); }
  const DecoderConfig& config() const { return config_; }
  Parameters& parameters() { return parameters_; }
  const Stack& stack() const { return stack_; }
  const Block& block(int layer) const { return stack_.block(layer); }
  size_t weightBytes() const { return weightBytes_; }  // without the tower's
  double shareOfWeights(int layers) const;             // that a pass through the first layers and the head reads
  int chunkTokens() const;                             // how many of a prompt's to read in one pass

  void addTower(std::unique_ptr<const Tower> tower);
  const Tower& tower() const;  // throws without one

  KvCache makeCache(int layers) const { return {device(), cacheShape_, layers}; }
  void checkTokens(const std::vector<int32_t>& tokens) const;

  // The wanted outputs of the last layer that the caches have.
  Var forward(const Pass& pass, const std::vector<Feed>& feeds) const;

  // The two halves of `forward`. `advance` returns `wanted`, or all the rows without it.
  Var embed(const Pass& pass, const std::vector<Feed>& feeds) const;
  Var advance(const Pass& pass, const std::vector<KvCache*>& caches, const Var& hidden, LayerRange layers,
              RowsPtr wanted = nullptr) const;
  Var advance(const Pass& pass, const std::vector<KvCache*>& caches, const Var& hidden, LayerRange layers,
              LayerHook& hook) const;

  // [tokens, width], with no positions.
  std::vector<float> embeddingsOf(const std::vector<int32_t>& tokens) const;

  // The first layer's input for a pass with no cache. There is a token for each row.
  Var embed(const Pass& pass, const RowsPtr& rows, const std::vector<int32_t>& tokens) const;

  // The head's input, from the last layer's output.
  Var features(const Pass& pass, const Var& hidden) const { return norm(pass, hidden, {}, nullptr, *finalNorm_); }
  const Linear& head() const { return head_; }

  // [rows, vocabulary]
  Tensor logits(const Pass& pass, const Var& hidden) const;

 private:
  DecoderConfig config_;
  Parameters parameters_;
  Stack stack_;
  std::optional<LayerNorm> finalNorm_;
  Linear head_;
  std::unique_ptr<TensorFile> tokens_;
  std::unique_ptr<TensorFile> positions_;  // null with rotary positions
  Parameter* trainedTokens_ = nullptr;     // these two stand in for the files while they are trained
  Parameter* trainedPositions_ = nullptr;
  std::unique_ptr<const Tower> tower_;
  CachePages cacheShape_;
  size_t weightBytes_ = 0;
  size_t headBytes_ = 0;
};

}  // namespace skiplane
