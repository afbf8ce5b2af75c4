#pragma once

#include <map>
#include <string>
#include <vector>

#include "core/tensor.h"

namespace skiplane {

// lib/vision.d.ts explains the fields.
struct OpeningReport {
  std::vector<std::vector<int32_t>> fates;
  std::vector<std::vector<int32_t>> lastLayers;
  std::vector<int32_t> keyRows;
  std::vector<int32_t> queryRows;
  std::vector<int32_t> transformedRows;
  std::map<std::string, double> notes;
};

// The start of a cache that was read in one pass, with pictures. It stays or goes as a whole.
struct Opened {
  std::string key;
  int tokens = 0;      // of the prompt
  int slots = 0;       // that they became
  Tensor output = {};  // the last layer's, for the last of them
  OpeningReport report = {};
  // For a cache that keeps outputs: the slots that the last layer had, what they entered the model as, and which are
  // patches.
  std::vector<int32_t> lastSlots = {};
  Tensor inputs = {};
  std::vector<bool> arePatches = {};
  int textStart = 0;  // the slot after the last picture
};

}  // namespace skiplane
