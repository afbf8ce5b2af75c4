#include "methods/tuning/run.h"

namespace skiplane::tuning {

Run::Run(Device& device, const RunOptions& options)
    : device_(device),
      precision_(options.precision.value_or(device.backend().traits().trainingPrecision)),
      seed_(options.seed),
      parameters_(device) {
  require(precision_ != DType::I8, "expected to train in f32 or bf16");
}

std::vector<ParameterInfo> Run::trained() {
  std::vector<ParameterInfo> all;
  for (const Parameter& parameter : parameters_) {
    if (!parameter.isFrozen) all.push_back(parameter.info());
  }
  return all;
}

Optimizer& Run::optimizer() { return optimizer_ ? *optimizer_ : optimizer_.emplace(device_, parameters_); }

TuneResult Run::differentiate(Sweep& sweep, const Parts& parts, uint32_t number, const std::atomic<bool>& cancelled) {
  Tape tape;
  return learn({device_, precision_, cancelled, &tape, {}, deriveKey(seed_, number), 1, /*isTraining=*/true}, sweep,
               parts);
}

TuneResult Run::step(const Parts& parts, uint32_t number, const OptimizerSettings& settings,
                     const std::atomic<bool>& cancelled) {
  Sweep sweep(device_, {});
  TuneResult result = differentiate(sweep, parts, number, cancelled);
  if (!sweep.gradients().empty())
    result.gradientNorm = device_.download<float>(optimizer().step(sweep.gradients(), settings)).front();
  return result;
}

HostGradients Run::gradients(const Parts& parts, uint32_t number, const std::atomic<bool>& cancelled) {
  Sweep sweep(device_, {});
  HostGradients host;
  host.loss = differentiate(sweep, parts, number, cancelled).loss;
  host.take(parameters_, sweep.gradients());
  return host;
}

Parameter& Run::findTrained(const std::string& name) {
  Parameter& parameter = parameters_.find(name);
  require(!parameter.isFrozen, "the tensor ", name, " is not trained");
  return parameter;
}

std::vector<float> Run::read(const std::string& name, Slot slot) {
  if (const auto table = tablesInFiles_.find(name); table != tablesInFiles_.end() && slot == Slot::Value)
    return TensorFile(table->second.front()).readValues();
  return device_.download<float>(slot == Slot::Value ? parameters_.find(name).valueAs(DType::F32)
                                                     : optimizer().moment(findTrained(name), slot));
}

void Run::write(const std::string& name, Slot slot, const std::vector<float>& values) {
  Parameter& parameter = findTrained(name);
  const Tensor& tensor = slot == Slot::Value ? parameter.edit() : optimizer().moment(parameter, slot);
  require(values.size() == tensor.count(), "expected ", tensor.count(), " values for ", name, ", got ", values.size());
  device_.backend().upload(tensor.data(), values.data(), tensor.bytes());
}

double Run::sumOf(const std::vector<Tensor>& losses) const {
  double sum = 0;
  for (const Tensor& some : losses) {
    for (const float loss : device_.download<float>(some)) sum += loss;
  }
  return sum;
}

}  // namespace skiplane::tuning
