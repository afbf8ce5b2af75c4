// How noisy an exit's gradient is: Kaplan et al., "Federated Learning for Collaborative Inference Systems: The Case of
// Early Exit Networks".
#pragma once

#include "methods/exits/training.h"

namespace skiplane::federation {

// lib/federation.d.ts explains the fields.
struct GradientVariance {
  double variance = 0;
  double coordinates = 0;
};

GradientVariance probeVariance(Classifier& model, const std::vector<exits::LabelledBatch>& batches,
                               const exits::LossOptions& options, const std::atomic<bool>& cancelled);

}  // namespace skiplane::federation
