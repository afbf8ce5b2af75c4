#pragma once

#include <vector>

#include "core/tape.h"

namespace skiplane {

struct OptimizerSettings {
  UpdateRule rule = UpdateRule::AdamW;
  float learningRate = 0;
  float newRateScale = 1;  // for parameters that start untrained
  double beta1 = 0;
  double beta2 = 0;
  float epsilon = 0;
  float weightDecay = 0;  // for matrices alone
  float clipNorm = 0;
};

// A parameter's value, or one of its moments.
enum class Slot { Value, Mean, Variance };

// AdamW (Loshchilov and Hutter, "Decoupled Weight Decay Regularization", 2019) and SGD, on whichever parameters have
// a gradient. Each counts its own steps, and the others stay as they are, to the bit.
class Optimizer {
 public:
  struct Moments {
    Tensor mean;
    Tensor variance;
  };

  Optimizer(Device& device, Parameters& parameters);

  // Returns the gradient's norm before clipping, as one F32 on the device.
  Tensor step(const Gradients& gradients, const OptimizerSettings& settings);

  const Moments& moments(const Parameter& parameter);
  const Tensor& moment(const Parameter& parameter, Slot slot) {
    return slot == Slot::Mean ? moments(parameter).mean : moments(parameter).variance;
  }

  // Each parameter's steps; then for each row of each embedding, the last of them that read it.
  std::vector<int32_t> counters() const;
  void setCounters(const std::vector<int32_t>& counters);

  bool hasStepped(const Parameter& parameter) const { return states_[parameter.index()].steps > 0; }

  void reset();

 private:
  struct State {
    Moments moments;
    int32_t steps = 0;
    std::vector<int32_t> lastRead;  // of an embedding's rows; 0 for never
  };

  Tensor rowsToUpdate(State& state, const Gradient& gradient, UpdateRule rule);

  Device& device_;
  Parameters& parameters_;
  std::vector<State> states_;
};

}  // namespace skiplane
