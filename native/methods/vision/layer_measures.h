// What each layer does to an opening: the measures by which HiDivDrop's layers are chosen. lib/vision.d.ts explains the
// fields.
#pragma once

#include "methods/vision/opening.h"

namespace skiplane::vision {

struct LayerProbe {
  int inject = 0;
  int exit = 0;
  int window = 0;
  int top = 0;
};

struct LayerMeasures {
  std::vector<float> visual;
  std::vector<float> text;
  std::vector<float> cross;
  std::vector<float> ilvas;
};

// From two layers' attention, each [heads, patches].
float attentionSimilarity(const std::vector<float>& here, const std::vector<float>& later, int heads, int top);

LayerMeasures measureLayers(const Reader& reader, const Opening& opening, const std::vector<int32_t>& prompt,
                            const LayerProbe& probe);

}  // namespace skiplane::vision
