#pragma once

#include <string>

#include "model/pass.h"

namespace skiplane {

struct Linear {
  Linear(Parameters& parameters, const std::string& name, int inputs, int outputs, bool biased = true,
         bool isNew = false);

  Parameter* weight;  // [outputs, inputs]
  Parameter* bias;    // may be null
};

// The result has the input's type. An F32 input is multiplied in f32, whatever the pass's precision.
Var linear(const Pass& pass, const Var& input, const Linear& layer);
Var linear(const Pass& pass, const Var& input, const Linear& layer, DType resultType);

// activation(layer(input)) * gate. gate may be null.
Var activated(const Pass& pass, const Var& input, const Linear& layer, Activation activation,
              const Var* gate = nullptr);

// second(dropout(activation(first(input))))
Var feedForward(const Pass& pass, const Var& input, const Linear& first, Activation activation, DropoutSite dropout,
                const Linear& second);

}  // namespace skiplane
