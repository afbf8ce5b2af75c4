#include "methods/vision/picture.h"

#include <algorithm>

namespace skiplane::vision {

std::vector<int32_t> checkedPlaces(const Picture& picture, const TowerConfig& config) {
  const int each = config.image.patches();
  const size_t bytes = config.image.bytes();
  require(picture.pixels.size() % bytes == 0, "expected tiles of ", bytes, " bytes, got ", picture.pixels.size());
  require(picture.layout.size() <= size_t{2} * kMostPatches, "expected at most ", int{kMostPatches}, " patches");
  std::vector<int32_t> places;
  for (const int32_t place : picture.layout) {
    require(place >= (config.newline ? -1 : 0) && place < static_cast<int64_t>(picture.pixels.size() / bytes) * each,
            "a layout names the row ", place, ", which its picture lacks");
    if (place >= 0) places.push_back(place);
  }
  std::sort(places.begin(), places.end());
  require(!places.empty() && std::adjacent_find(places.begin(), places.end()) == places.end(),
          "expected a layout to have patches, and each once");
  return places;
}

void checkOrder(const std::vector<Picture>& pictures, size_t tokens) {
  int least = 0;
  for (const Picture& picture : pictures) {
    require(picture.at >= least && picture.at < static_cast<int>(tokens) - 1,
            "expected the pictures in order, and a token after the last");
    least = picture.at + 1;
  }
}

}  // namespace skiplane::vision
