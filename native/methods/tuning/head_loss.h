// The cross-entropy of a head as wide as a vocabulary, a few rows at a time, so that their logits are never held
// together.
#pragma once

#include "model/ops/linear.h"

namespace skiplane::tuning {

struct HeadLoss {
  const Linear& head;
  float weight;         // of each row
  Tensor labels = {};   // I32, by row
  Tensor teacher = {};  // without labels: rows like the features, whose logits give the target
  int mostRows = 0;     // 0 chooses

  // Adds each row's to `losses`, which is F32. With a tape, the head's gradient and the features' go to the sweep at
  // once.
  void add(const Pass& pass, Sweep& sweep, const Var& features, const Tensor& losses) const;
};

}  // namespace skiplane::tuning
