// The kernels that only a decoder's training needs, under the promises of kernels.h.
#pragma once

#include "core/kernels.h"

namespace skiplane {

// The backward pass of activation * gate, in one sweep of memory. All views have one type and shape.
// gateGradient = outGradient * activation, and inputGradient = outGradient * gate * slope.
struct GateBackward {
  View outGradient;
  View activation;
  View gate;
  View slope;  // the activation's derivative
  View gateGradient;
  View inputGradient;
};

// dots[r] = a[r] . b[r]. Both views have one type.
struct RowDots {
  View a;
  View b;
  float* dots = nullptr;
};

// The softmax of each of a few short rows. Every view is F32.
struct Softmax {
  View logits;
  View out;
};

// logitGradient = p * (outGradient - p . outGradient), along each row.
struct SoftmaxBackward {
  View probabilities;
  View outGradient;
  View logitGradient;
};

// With d = values - targets, both F32: losses[r] gains weights[r] times the row's mean of d^2 / 2 where |d| < 1 and
// |d| - 1/2 elsewhere, and gradient = weights[r] * clamp(d, -1, 1) / columns.
struct SmoothL1 {
  View values;
  View targets;
  const float* weights = nullptr;
  View gradient;  // F32
  float* losses = nullptr;
};

// HiDivDrop's differentiable top-k. In a segment of n scores, a row's place is how many rows it beats, itself included:
// the earlier row wins a tie, and a NaN counts as minus infinity. So the places are 1 to n, each once.
// mask = sigmoid(n * (place / n - ratio)), which is the paper's with lambda = n.
struct RankMask {
  const float* scores = nullptr;
  Segments segments;
  const float* ratios = nullptr;  // [segments.count]
  int32_t* places = nullptr;
  float* mask = nullptr;
};

// Straight through the comparisons. With g = n * mask * (1 - mask) * gradient: scoreGradient = g less its segment's
// mean, and ratioGradient = minus its segment's sum.
struct RankMaskBackward {
  const float* mask = nullptr;
  const float* gradient = nullptr;
  Segments segments;
  float* scoreGradient = nullptr;
  float* ratioGradient = nullptr;  // [segments.count]
};

}  // namespace skiplane
