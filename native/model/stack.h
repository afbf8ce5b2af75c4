#pragma once

#include <vector>

#include "model/block.h"

namespace skiplane {

// How a method chooses which rows reach which layer. Layers are numbered from 1.
class LayerHook {
 public:
  virtual ~LayerHook() = default;

  // Which of the rows that enter a layer need its output. Every sequence keeps at least one.
  virtual RowsPtr outRows(int /*layer*/, const RowsPtr& entering) { return entering; }

  // What enters the next layer. With no rows left, the loop ends.
  virtual Var afterLayer(int /*layer*/, const Var& hidden) { return hidden; }

  virtual BlockChanges changes(int /*layer*/, const RowsPtr& /*entering*/) { return {}; }
};

// Only these rows ask queries in one layer, unless they are null.
class LastRows : public LayerHook {
 public:
  LastRows(int layer, RowsPtr rows) : layer_(layer), rows_(std::move(rows)) {}

  RowsPtr outRows(int layer, const RowsPtr& entering) final { return layer == layer_ && rows_ ? rows_ : entering; }

 private:
  int layer_;
  RowsPtr rows_;
};

// A reducer that is learning its choice keeps every row, and gives a mask. The rows that it leaves out go on through
// the layers, unseen by other rows and by hooks, so that the gradient can say what they would have added.
struct Thinned {
  Var hidden;
  std::optional<KeyMask> mask = std::nullopt;
};

// How a method thins the rows of the sequences that go on. Each keeps its first row.
class TokenReducer {
 public:
  virtual ~TokenReducer() = default;
  virtual Thinned afterLayer(const Pass& pass, int layer, const Var& hidden) const = 0;
};

// The token rows that went through each layer.
struct LayerWork {
  explicit LayerWork(int layers) : forward(layers), backward(layers) {}

  std::vector<int32_t> forward;
  std::vector<int32_t> backward;
};

struct StackConfig {
  int layers = 0;
  int positions = 0;
  BlockConfig block;
  std::vector<double> rotaryBases = {};  // by layer, or empty
  std::vector<double> windows = {};      // likewise
  std::vector<Rotary> rotaries = {};     // likewise, in place of the bases
  bool causal = false;
};

// Layers `first` to `last`, numbered from 1.
struct LayerRange {
  int first;
  int last;
};

// A model's blocks and the loop over them.
class Stack {
 public:
  Stack(Parameters& parameters, const StackConfig& config, bool inputIsNormalized);

  // From now on, in training and inference alike. `window` is for Block::setBand; `reducer` may be null.
  void thin(int window, std::unique_ptr<TokenReducer> reducer);

  // `work` must outlive the pass's tape.
  Var forward(const Pass& pass, Var hidden, LayerRange layers, LayerHook& hook, LayerWork& work) const;

  const Block& block(int layer) const { return blocks_[layer - 1]; }

 private:
  Thinned between(const Pass& pass, int layer, const Thinned& state, LayerHook& hook) const;

  std::vector<Block> blocks_;
  std::unique_ptr<TokenReducer> reducer_;
};

}  // namespace skiplane
