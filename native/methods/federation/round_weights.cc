#include "methods/federation/round_weights.h"

#include <cmath>

#include "core/error.h"

namespace skiplane::federation {

void RoundWeights::keepBase(const Names& names) {
  std::map<std::string, Held> held;
  for (const std::string& name : names) held[name] = {device_.clone(parameters_.find(name).value())};
  held_ = std::move(held);
}

// `numbers` is empty, or has one for each name.
void RoundWeights::check(const Names& names, const std::vector<double>& numbers) {
  for (const std::string& name : names) {
    const auto found = held_.find(name);
    require(found != held_.end() && found->second.base.count() == parameters_.find(name).value().count(),
            "the tensor \"", name, "\" has no base");
  }
  for (const double number : numbers)
    require(std::isfinite(static_cast<float>(number)), "expected finite weights, got ", number);
}

void RoundWeights::addScaled(const Tensor& scaled, double factor, const Tensor& addend, const Tensor& out) {
  const Tensor factors = device_.upload(std::vector(scaled.rows(), static_cast<float>(factor)));
  device_.run(GatherRows{scaled.view(), nullptr, factors.data<float>(), {}, addend.view(), out.view()});
}

// Apart from its weight, so that an element that did not move adds exactly zero.
Tensor RoundWeights::changeOf(const std::string& name) {
  const Tensor& base = held_.at(name).base;
  Tensor change = device_.matrixLike(base);
  addScaled(base, -1, parameters_.find(name).value(), change);
  return change;
}

std::vector<float> RoundWeights::changeNorms(const Names& names) {
  check(names, {});
  if (names.empty()) return {};
  const Tensor norms = device_.matrix(static_cast<int>(names.size()), 1, DType::F32);
  for (size_t index = 0; index < names.size(); ++index) {
    const Tensor change = changeOf(names[index]);
    const FloatSpan span{change.data<float>(), static_cast<int64_t>(change.count())};
    device_.run(GradientNorm{&span, 1, norms.data<float>() + index});
  }
  return device_.download<float>(norms);
}

void RoundWeights::addChanges(const Names& names, const std::vector<double>& weights) {
  require(weights.size() == names.size(), "expected a weight for each of ", names.size(), " tensors, got ",
          weights.size());
  check(names, weights);
  for (size_t index = 0; index < names.size(); ++index) {
    Tensor& sum = held_.at(names[index]).sum;
    const Tensor change = changeOf(names[index]);
    addScaled(change, weights[index], sum, sum ? sum : change);
    if (!sum) sum = change;
  }
}

void RoundWeights::restore(const Names& names) {
  check(names, {});
  for (const std::string& name : names) device_.place(held_.at(name).base, parameters_.find(name).edit(), 0);
}

void RoundWeights::applyChanges(const Names& names, const std::vector<double>& factors) {
  require(factors.size() == names.size(), "expected a factor for each of ", names.size(), " tensors, got ",
          factors.size());
  check(names, factors);
  for (size_t index = 0; index < names.size(); ++index) {
    Held& held = held_.at(names[index]);
    if (held.sum) addScaled(held.sum, factors[index], held.base, held.base);
    held.sum = {};
  }
  for (auto& [name, held] : held_) held.sum = {};
  restore(names);
}

}  // namespace skiplane::federation
