#pragma once

#include "model/config.h"

namespace skiplane::vision {

// In one prompt.
constexpr int kMostPatches = 1 << 14;

// lib/vision.d.ts explains the fields.
struct Picture {
  std::vector<uint8_t> pixels;
  std::vector<int32_t> layout;
  int at = 0;
};

// The patches of its layout, ascending. Throws unless the tower can take it.
std::vector<int32_t> checkedPlaces(const Picture& picture, const TowerConfig& config);

// Throws unless they are in order, and a token follows the last.
void checkOrder(const std::vector<Picture>& pictures, size_t tokens);

}  // namespace skiplane::vision
