// One node's layers of a classifier that several serve together. lib/federation.d.ts explains the fields.
#pragma once

#include "methods/exits/prediction.h"

namespace skiplane::federation {

struct Carried {
  int layer = 0;
  std::vector<int32_t> lengths;
  std::vector<int32_t> positions;
  DType type = DType::F32;
  std::vector<uint8_t> hidden;
  std::vector<int32_t> labels;
  std::vector<int32_t> streaks;
  std::vector<float> memory;
};

struct Relayed {
  exits::Predictions predictions;
  std::vector<int32_t> goingOn;
  Carried carried;
};

Relayed relay(const Classifier& model, const Batch& batch, int last, const exits::PredictOptions& options,
              const std::atomic<bool>& cancelled);
Relayed relay(const Classifier& model, const Carried& carried, int last, const exits::PredictOptions& options,
              const std::atomic<bool>& cancelled);

}  // namespace skiplane::federation
