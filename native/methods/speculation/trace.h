// What a model made of a sequence, as a feature draft reads it.
#pragma once

#include "methods/speculation/compressor.h"
#include "model/decoder.h"

namespace skiplane::speculation {

// A question is the text that ends an opening.
enum class RowKind : uint8_t { Text, Patch, Question, Answer };

// A row for each that the model's last layer had.
struct Trace {
  // From a slot on, which is 0 or past the opening. The cache keeps outputs. A token that is to come next adds a row
  // whose feature means nothing.
  static Trace of(const Pass& pass, const Decoder& model, const KvCache& cache, int first,
                  std::optional<int32_t> next = std::nullopt);

  Tensor embeddings;
  Tensor features;
  std::vector<RowKind> kinds;
};

// Some traces as the sequences of one pass.
struct Traces {
  Traces(Device& device, const std::vector<const Trace*>& traces);

  RowsPtr rowsOf(RowKind kind) const;

  Pairs pairs;
  std::vector<RowKind> kinds;
};

}  // namespace skiplane::speculation
