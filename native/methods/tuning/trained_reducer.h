#pragma once

#include "methods/tuning/sheet.h"
#include "methods/vision/opening.h"

namespace skiplane::tuning {

// A reducer for images that a model is trained with.
class TrainedReducer {
 public:
  virtual ~TrainedReducer() = default;

  // For one pass, whose tape it outlives. It also meets the first layer's input, as the output of layer 0. The last
  // layer computes the learnt rows alone, whatever it says.
  virtual std::unique_ptr<LayerHook> hookFor(const Pass& pass, const Sheet& sheet) const = 0;

  // Once in a step, after every part: adds the gradient of a loss of its own, and returns that loss.
  virtual double penalize(Sweep& /*sweep*/) const { return 0; }
};

// Whatever it adds to `parameters` is trained, from the value that it is given here.
std::unique_ptr<TrainedReducer> makeTrainedReducer(const vision::ReducerSpec& spec, int layers, Parameters& parameters);

}  // namespace skiplane::tuning
