// The parts of RankMask and RankMaskBackward that every back end shares. core/top_k.h says what a Team is.
#pragma once

#include <cmath>

#include "core/ranks.h"
#include "core/tuning_kernels.h"

namespace skiplane {

SKIPLANE_ANY_DEVICE inline void recordPlace(const RankMask& rank, int segment, int row, int place) {
  const int count = rank.segments.offsets[segment + 1] - rank.segments.offsets[segment];
  // In float64, as the two terms nearly cancel where the mask matters.
  const auto excess = static_cast<float>(place - static_cast<double>(count) * rank.ratios[segment]);
  rank.places[row] = place;
  rank.mask[row] = 1 / (1 + std::exp(-excess));
}

template <class Team>
SKIPLANE_ANY_DEVICE void unmaskSegment(const RankMaskBackward& backward, int segment) {
  const int first = backward.segments.offsets[segment];
  const int end = backward.segments.offsets[segment + 1];
  const auto count = static_cast<float>(end - first);
  const auto through = [&](int row) {
    return count * backward.mask[row] * (1 - backward.mask[row]) * backward.gradient[row];
  };
  float sum = 0;
  for (int row = first + Team::first(); row < end; row += Team::step()) sum += through(row);
  sum = Team::sum(sum);
  for (int row = first + Team::first(); row < end; row += Team::step()) {
    backward.scoreGradient[row] = through(row) - sum / count;
  }
  if (Team::first() == 0) backward.ratioGradient[segment] = -sum;
}

}  // namespace skiplane
