// Reading the start of a prompt that has pictures. lib/vision.d.ts explains the fields.
#pragma once

#include <optional>

#include "methods/settings.h"
#include "methods/vision/guide.h"
#include "methods/vision/picture.h"

namespace skiplane::vision {

struct ReducerSpec {
  std::string name;
  int keep = 0;
  Settings settings;
  std::vector<int32_t> words = {};
  std::vector<int32_t> skips = {};
  std::vector<int32_t> filters = {};
  std::vector<double> stages = {};
};

struct Opening {
  std::string key;
  int length = 0;
  std::vector<Picture> pictures;
  std::optional<ReducerSpec> reducer = std::nullopt;
  std::optional<Settings> pack = std::nullopt;
};

// What an opening is read with.
struct Reader {
  const Pass& pass;
  const Decoder& model;
  const Guide* guide;  // may be null
};

// Fills an empty cache with the opening of these tokens.
void readOpening(const Reader& reader, const Opening& opening, const std::vector<int32_t>& prompt, KvCache& cache);

// [layout, width]
std::vector<float> rowsOfPicture(const Reader& reader, const Picture& picture);

// Throws ContextExceeded unless the context holds `rows` and then `wanted` more.
void checkRoom(const Decoder& model, int rows, int wanted);

}  // namespace skiplane::vision
