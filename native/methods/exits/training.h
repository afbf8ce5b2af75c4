// Multi-exit training: a sequence's forward and backward passes both stop at its exit.
#pragma once

#include <atomic>
#include <map>
#include <string>
#include <vector>

#include "methods/exits/exit_pass.h"
#include "methods/exits/neo_kd.h"
#include "model/optimizer.h"
#include "model/weights.h"

namespace skiplane::exits {

struct LabelledBatch {
  Batch inputs;
  Labels labels;
};

struct LossOptions {
  DType precision = DType::F32;
  PolicySpec policy;
  // By layer from 0: the weight of its head's loss for a sequence that leaves there, and for one that goes on.
  std::vector<double> exitWeights;
  std::vector<double> passWeights;
  DropoutRates dropout;
  uint32_t seed = 0;
  uint32_t step = 0;
  double pruningShare = 1;
  std::optional<AnytimeRule> anytime = std::nullopt;  // each loss is then that of the joint answer so far
  // The last head's loss gains weight * temperature^2 * KL(the teacher's softened answer || its own).
  float distillationWeight = 0;
  float distillationTemperature = 1;
  std::optional<NeoKd> neoKd = std::nullopt;  // its loss takes the place of all the others, at full depth
};

struct StepResult {
  double loss = 0;  // the mean over the heads that the sequences left by, or NEO-KD's
  float gradientNorm = 0;
  int optimizerSteps = 0;
  std::vector<int32_t> layers;
  LayerWork work{0};
};

// Every group's gradient is taken at the weights that the batch started with.
StepResult trainStep(const Classifier& model, Optimizer& optimizer, const LabelledBatch& batch,
                     const LossOptions& options, const std::string& grouping, const OptimizerSettings& settings,
                     const std::atomic<bool>& cancelled);

using UseGradients = std::function<void(const Gradients&)>;

// These give the gradient of the batch's mean loss. The first returns that loss.
double useGradients(const Classifier& model, const LabelledBatch& batch, const LossOptions& options,
                    const std::atomic<bool>& cancelled, const UseGradients& use);
HostGradients computeGradients(Classifier& model, const LabelledBatch& batch, const LossOptions& options,
                               const std::atomic<bool>& cancelled);

}  // namespace skiplane::exits
