#include "methods/federation/variance_probe.h"

#include <set>

namespace skiplane::federation {
namespace {

// Of one tensor's gradients.
struct Sums {
  std::vector<double> values;
  double squares = 0;
  std::set<int32_t> rowsRead;  // of an embedding
};

void add(Sums& sums, const ParameterInfo& info, const Gradient& gradient, const std::vector<float>& values) {
  const size_t columns = info.columns;
  sums.values.resize(info.rows * columns);
  sums.rowsRead.insert(gradient.rows.begin(), gradient.rows.end());
  for (size_t row = 0; row < values.size() / columns; ++row) {
    double* to = &sums.values[(gradient.rows.empty() ? row : gradient.rows[row]) * columns];
    for (size_t column = 0; column < columns; ++column) {
      const double value = values[row * columns + column];
      to[column] += value;
      sums.squares += value * value;
    }
  }
}

}  // namespace

// The sums are the host's, in float64, since the variance is a small difference of them.
GradientVariance probeVariance(Classifier& model, const std::vector<exits::LabelledBatch>& batches,
                               const exits::LossOptions& options, const std::atomic<bool>& cancelled) {
  require(batches.size() >= 2, "expected at least 2 batches for a variance, got ", batches.size());
  std::map<int, Sums> byTensor;
  for (const exits::LabelledBatch& batch : batches) {
    exits::useGradients(model, batch, options, cancelled, [&](const Gradients& gradients) {
      for (const auto& [index, gradient] : gradients)
        add(byTensor[index], model.parameters()[index].info(), gradient,
            model.device().download<float>(gradient.values));
    });
  }
  const auto count = static_cast<double>(batches.size());
  GradientVariance result;
  for (const auto& [index, sums] : byTensor) {
    const size_t columns = model.parameters()[index].info().columns;
    result.coordinates +=
        static_cast<double>(sums.rowsRead.empty() ? sums.values.size() : sums.rowsRead.size() * columns);
    result.variance += sums.squares;
    for (const double sum : sums.values) result.variance -= sum * sum / count;
  }
  if (result.coordinates > 0) result.variance = std::max(result.variance, 0.0) / (count - 1) / result.coordinates;
  return result;
}

}  // namespace skiplane::federation
