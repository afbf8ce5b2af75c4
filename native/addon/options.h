// The option objects of lib/addon.d.ts, as the engine's structs.
#pragma once

#include "addon/argument.h"
#include "addon/engine.h"
#include "devices/devices.h"
#include "methods/exits/head_fitting.h"
#include "methods/exits/prediction.h"
#include "methods/exits/training.h"

namespace skiplane::addon {

// Options that name their early heads, which only a job may touch.
struct PredictRequest {
  exits::PredictOptions options;
  std::function<std::unique_ptr<exits::EarlyHeads>(const Engine&)> makeHeads = nullptr;

  exits::PredictOptions on(const Engine& engine) const;
};

Activation toActivation(const Argument& activation);
ImageConfig toImageConfig(const Argument& image);
BlockConfig toBlockConfig(const Argument& config);  // what encoders and decoders share
ClassifierConfig toClassifierConfig(const Argument& config);
devices::RuntimeOptions toRuntimeOptions(const Argument& runtime);
Batch toBatch(const Argument& batch);
std::vector<Batch> toBatches(const Argument& batches);
exits::Labels toLabels(const Argument& labels);
PredictRequest toPredictRequest(const Argument& options, bool traces);
exits::Shortcut toShortcut(const Argument& variant);
tokens::ReducerSpec toReducerSpec(const Argument& thinning);
exits::FitOptions toFitOptions(const Argument& options);
exits::LossOptions toLossOptions(const Argument& options);
OptimizerSettings toOptimizerSettings(const Argument& optimizer);
Slot toSlot(const Argument& slot);

DType toPrecision(const Argument& precision);
const char* precisionName(DType precision);

}  // namespace skiplane::addon
