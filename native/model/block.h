#pragma once

#include <functional>
#include <optional>
#include <string>

#include "model/ops/attention.h"
#include "model/ops/linear.h"
#include "model/ops/norm.h"

namespace skiplane {

// Which parts have one.
struct Biases {
  bool queryKeyValue = true;
  bool output = true;
  bool feedForward = true;
  bool norm = true;
  bool pooler = true;
};

struct BlockConfig {
  int width = 0;
  int heads = 0;
  int feedForwardWidth = 0;
  Activation activation = Activation::Gelu;
  float normEpsilon = 0;
  bool preNorm = false;  // a norm comes before each half, on its input alone, and not after the sum
  bool gated = false;
  Biases biases = {};
  // lib/decoding.d.ts explains these, which are a decoder's.
  int keyHeads = 0;   // 0 for `heads`
  int headWidth = 0;  // 0 for width / heads
  bool rmsNorm = false;
  bool headNorms = false;
  bool updateNorms = false;
  bool parallel = false;
  float attentionScale = 0;

  int queryWidth() const { return headWidth > 0 ? heads * headWidth : width; }
  int keyWidth() const { return keyHeads > 0 ? keyHeads * headWidth : width; }

  std::optional<LayerNorm> normIf(bool wanted, Parameters& parameters, const std::string& name) const {
    return wanted ? std::optional(LayerNorm(parameters, name, width, normEpsilon, biases.norm, !rmsNorm))
                  : std::nullopt;
  }
};

enum class Part { AttentionNorm, Attention, FeedForwardNorm, FeedForward };

// How a method watches the parts of a block, or stands in for them.
class PartHook {
 public:
  virtual ~PartHook() = default;

  // The part's output, for the rows of `input`. `own` computes the block's.
  virtual Var run(const Pass& pass, Part part, const Var& input, const std::function<Var()>& own) = 0;
};

// Any may be null.
struct BlockChanges {
  const KeyMask* keys = nullptr;
  PartHook* parts = nullptr;
  std::function<void(const Attended&)> watch = nullptr;  // called once attention has run; rules out a checkpoint
  // In a pre-norm block, each sequence's rows that give keys and values, that ask queries, and that go through the
  // feed-forward part. The others pass that half unchanged.
  RowsPtr keyRows = nullptr;
  RowsPtr queryRows = nullptr;
  RowsPtr transformedRows = nullptr;
};

// The transformer block.
class Block {
 public:
  // With `normsInput` false, a pre-norm block takes its input as already normalised.
  Block(Parameters& parameters, const std::string& name, const BlockConfig& config, AttentionShape attention,
        bool normsInput);

  // Narrows attention to a band with a global first row. 0 restores the block's own window.
  void setBand(int window);

  // Every input row gives a key and a value. Only `outRows` ask queries and go through the feed-forward part.
  Var forward(const Pass& pass, const Var& input, const RowsPtr& outRows, const BlockChanges& changes) const;

  // The queries and keys that it would make of these inputs, with no cache. Unless they turn, all are at position 0.
  Attended probe(const Pass& pass, const Var& asking, const Var& giving, bool turns) const;

 private:
  Var attend(const Pass& pass, const Var& input, const Var& residual, const BlockChanges& changes) const;
  Var transform(const Pass& pass, const Var& input, PartHook* parts) const;
  // What surrounds a half, given that half's norm.
  Var before(const Pass& pass, const Var& input, Part part, PartHook* parts) const;
  Var after(const Pass& pass, const Var& update, const Var& residual, Part part, PartHook* parts) const;
  Var normalize(const Pass& pass, const Var& input, Part part, PartHook* parts) const;
  const std::optional<LayerNorm>& normOf(Part part) const {
    return part == Part::AttentionNorm ? attentionNorm_ : feedForwardNorm_;
  }

  BlockConfig config_;
  AttentionShape attention_;
  int ownWindow_;
  Linear query_;
  Linear keyValue_;
  Linear output_;
  std::optional<LayerNorm> attentionNorm_;
  Linear up_;
  std::optional<Linear> gate_;
  Linear down_;
  std::optional<LayerNorm> feedForwardNorm_;
  std::optional<LayerNorm> attentionUpdateNorm_;
  std::optional<LayerNorm> feedForwardUpdateNorm_;
};

}  // namespace skiplane
