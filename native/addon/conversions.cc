#include "addon/conversions.h"

#include "addon/options.h"

namespace skiplane::addon {

Napi::Value toJs(Napi::Env env, const DeviceTraits& traits) {
  auto result = Napi::Object::New(env);
  result["device"] = traits.device;
  result["threads"] = traits.threads;
  result["instructionSet"] = traits.instructionSet;
  result["trainingPrecision"] = precisionName(traits.trainingPrecision);
  result["inferencePrecision"] = precisionName(traits.inferencePrecision);
  return result;
}

Napi::Value toJs(Napi::Env env, const std::vector<ParameterInfo>& tensors) {
  auto list = Napi::Array::New(env);
  for (const ParameterInfo& info : tensors) {
    auto shape = Napi::Array::New(env);
    if (info.kind != ParameterKind::Vector) shape[0U] = info.rows;
    shape[shape.Length()] = info.columns;
    auto entry = Napi::Object::New(env);
    entry["name"] = info.name;
    entry["shape"] = shape;
    list[list.Length()] = entry;
  }
  return list;
}

Napi::Value toJs(Napi::Env env, const std::vector<exits::ShortcutQuality>& qualities) {
  auto list = Napi::Array::New(env);
  for (const exits::ShortcutQuality& quality : qualities) {
    auto entry = Napi::Object::New(env);
    entry["layer"] = list.Length() + 1;
    entry["r2"] = quality.r2();
    for (const int k : {1, 5, 10}) entry["precisionAt" + std::to_string(k)] = quality.precisionAt(k);
    entry["surprisal"] = quality.surprisal();
    list[list.Length()] = entry;
  }
  return list;
}

Napi::Value toJs(Napi::Env env, const exits::Predictions& predictions) {
  auto result = Napi::Object::New(env);
  result["labels"] = toJs(env, predictions.labels);
  result["scores"] = toJs(env, predictions.scores);
  result["layers"] = toJs(env, predictions.layers);
  result["rowsPerLayer"] = toJs(env, predictions.rowsPerLayer);
  if (predictions.monitoring) {
    result["lengths"] = toJs(env, predictions.monitoring->lengths);
    result["keptRows"] = toJs(env, predictions.monitoring->keptRows);
    result["cutShort"] = toJs(env, predictions.monitoring->cutShort);
    result["collapsed"] = toJs(env, predictions.monitoring->collapsed);
  }
  if (predictions.trace) {
    auto trace = Napi::Object::New(env);
    trace["labels"] = toJs(env, predictions.trace->labels);
    trace["margins"] = toJs(env, predictions.trace->margins);
    trace["logits"] = toJs(env, predictions.trace->logits);
    result["trace"] = trace;
  }
  return result;
}

Napi::Value toJs(Napi::Env env, const exits::StepResult& step) {
  auto result = Napi::Object::New(env);
  result["loss"] = step.loss;
  result["gradientNorm"] = step.gradientNorm;
  result["optimizerSteps"] = step.optimizerSteps;
  result["layers"] = toJs(env, step.layers);
  result["rowsPerLayer"] = toJs(env, step.work.forward);
  result["backwardRowsPerLayer"] = toJs(env, step.work.backward);
  return result;
}

Napi::Value toJs(Napi::Env env, const HostGradients& gradients) {
  auto byName = Napi::Object::New(env);
  for (const auto& [name, values] : gradients.byName) byName[name] = toJs(env, values);
  auto result = Napi::Object::New(env);
  result["loss"] = gradients.loss;
  result["gradients"] = byName;
  return result;
}

Napi::Value toJs(Napi::Env env, const exits::PoolResult& finished) {
  auto result = toJs(env, finished.predictions).As<Napi::Object>();
  result["tickets"] = toJs(env, finished.tickets);
  result["waiting"] = finished.waiting;
  return result;
}

Napi::Value toJs(Napi::Env env, const FitResult& fit) {
  auto result = Napi::Object::New(env);
  result["temperatures"] = toJs(env, fit.temperatures);
  return result;
}

}  // namespace skiplane::addon
