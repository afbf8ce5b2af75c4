// The operations of HiDivDrop's differentiable top-k. Only a sweep of every sequence may pass them.
#pragma once

#include "model/ops/attention.h"

namespace skiplane::vision {

// F32 [keyRows, 1]: the sum over a sequence's `queryRows` of their weight times their head-mean attention, whose
// softmax is over its `keyRows` alone. Both sets cover the same sequences.
Var attentionScores(const Pass& pass, const Attended& attended, const RowsPtr& queryRows, const RowsPtr& keyRows,
                    const std::vector<float>& weights);

// RankMask's results.
struct Ranking {
  Var mask;
  Tensor places;
};

// `ratios` has a row for each sequence.
Ranking rankMask(const Pass& pass, const Var& scores, const Var& ratios);

// The input as it is, but going backward as if multiplied by 1 + mask - stopgrad(mask), in the rows that the mask has.
Var passThrough(const Pass& pass, const Var& input, const Var& mask);

}  // namespace skiplane::vision
