#pragma once

#include <optional>

#include "model/ops/norm.h"
#include "model/ops/rotary.h"
#include "model/pass.h"

namespace skiplane {

struct AttentionShape {
  int heads = 0;
  int window = 0;  // as in AttentionInputs
  bool globalFirst = false;
  std::shared_ptr<RotaryTable> rotary;                // null without rotary positions
  int layer = 0;                                      // from 1
  float scale = 0;                                    // 0 for 1 / sqrt(the width of a head)
  bool causal = false;                                // by position. The window then counts earlier positions
  std::optional<LayerNorm> queryNorm = std::nullopt;  // these two are for each head, before it turns
  std::optional<LayerNorm> keyNorm = std::nullopt;
};

inline View keysOf(const Tensor& keyValues) { return sliceColumns(keyValues.view(), 0, keyValues.columns() / 2); }

inline View valuesOf(const Tensor& keyValues) {
  return sliceColumns(keyValues.view(), keyValues.columns() / 2, keyValues.columns() / 2);
}

// One attention's operands, for a method to look at. The queries and keys have had their heads' norms, and have turned.
// A gradient that is added to them is of these turned values.
struct Attended {
  const AttentionShape& shape;
  Var queries;
  Var keyValues;
  Var mixed = {};  // its result, if it ran

  View keys() const { return keysOf(keyValues.value); }
  View values() const { return valuesOf(keyValues.value); }
  int headWidth() const { return queries.value.columns() / shape.heads; }
};

// Gives the heads their norm, if any, and turns them in place. `devicePositions` spares an upload.
void turn(Device& device, const View& heads, int headWidth, const AttentionShape& shape,
          const std::optional<LayerNorm>& norm, const std::vector<int32_t>& positions, Tensor devicePositions = {});

// Leaves some rows out as keys, by a choice that is being learnt.
struct KeyMask {
  RowsPtr kept;
  Var weights;  // F32 [rows, 1] of ones and zeros, which gain the attention's gradient. Other rows count as 1
};

// keyValues holds each row's key and then its value. Both inputs cover the same sequences, by any of their rows.
// The queries and keys are left with their heads' norms, and turned. In a pass with a cache, the keys and values join
// it, and each query sees those before it there.
Var attention(const Pass& pass, Var& queries, Var& keyValues, const AttentionShape& shape, DropoutSite dropout,
              const KeyMask* mask = nullptr);

}  // namespace skiplane
