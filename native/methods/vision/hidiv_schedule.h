#pragma once

#include "methods/vision/opening.h"

namespace skiplane::vision {

enum class QueryRows : uint8_t { EveryRound, FirstRound, AllText };

// HiDivDrop's settings, checked. HiDivDropSpec in lib/vision.d.ts explains them.
struct HiDivSchedule {
  HiDivSchedule(const ReducerSpec& spec, int layers);

  int patchesAfter(size_t filter, int patches) const;

  // Over all the layers, of what enters each: `whole` up to the first filter, and then a size for each.
  double meanOf(double whole, const std::vector<double>& sizes) const;

  int layers;
  int inject;
  int exit;
  std::vector<int> filters;
  std::vector<double> stages;
  QueryRows queries;
  bool isWeighted;
  bool isHard;
  double penalty;
};

}  // namespace skiplane::vision
