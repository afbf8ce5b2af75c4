// The weights that a round starts from, and the sum of its clients' changes. lib/federation.d.ts explains the methods.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "core/parameter.h"

namespace skiplane::federation {

using Names = std::vector<std::string>;

// It holds two tensors for each of the model's, however many clients there are. A call that fails changes nothing.
class RoundWeights {
 public:
  explicit RoundWeights(Parameters& parameters) : parameters_(parameters), device_(parameters.device()) {}

  void keepBase(const Names& names);
  std::vector<float> changeNorms(const Names& names);
  void addChanges(const Names& names, const std::vector<double>& weights);
  void restore(const Names& names);
  void applyChanges(const Names& names, const std::vector<double>& factors);
  void drop() { held_.clear(); }

 private:
  struct Held {
    Tensor base;
    Tensor sum = {};  // absent while it is zero
  };

  void check(const Names& names, const std::vector<double>& numbers);
  Tensor changeOf(const std::string& name);
  void addScaled(const Tensor& scaled, double factor, const Tensor& addend, const Tensor& out);

  Parameters& parameters_;
  Device& device_;
  std::map<std::string, Held> held_;
};

}  // namespace skiplane::federation
