// The engine's results, as lib/addon.d.ts declares them.
#pragma once

#include "addon/federation_conversions.h"
#include "addon/results.h"
#include "methods/exits/shortcut_quality.h"
#include "methods/exits/survivor_pool.h"
#include "methods/exits/training.h"
#include "methods/generation/scoring.h"
#include "methods/generation/sequence.h"
#include "methods/tuning/run.h"
#include "methods/vision/layer_measures.h"

namespace skiplane::addon {

struct FitResult {
  std::vector<float> temperatures;
};

struct LoadResult {
  size_t weightBytes;
};

template <class T>
Napi::Value toJs(Napi::Env env, const std::vector<T>& values) {
  return toTypedArray(env, values);
}

Napi::Value toJs(Napi::Env env, const DeviceTraits& traits);
Napi::Value toJs(Napi::Env env, const std::vector<ParameterInfo>& tensors);
Napi::Value toJs(Napi::Env env, const std::vector<exits::ShortcutQuality>& qualities);
Napi::Value toJs(Napi::Env env, const exits::Predictions& predictions);
Napi::Value toJs(Napi::Env env, const exits::PoolResult& finished);
Napi::Value toJs(Napi::Env env, const FitResult& fit);
Napi::Value toJs(Napi::Env env, const exits::StepResult& step);
Napi::Value toJs(Napi::Env env, const HostGradients& gradients);

// In decoder_conversions.cc, as lib/decoding.d.ts declares them.
Napi::Value toJs(Napi::Env env, const LoadResult& loaded);
Napi::Value toJs(Napi::Env env, const std::vector<generation::Round>& rounds);
Napi::Value toJs(Napi::Env env, const vision::LayerMeasures& measures);
Napi::Value toJs(Napi::Env env, const generation::Scores& scores);
Napi::Value toJs(Napi::Env env, const std::vector<exits::FittedShortcut>& shortcuts);
Napi::Value toJs(Napi::Env env, const tuning::TuneResult& step);

}  // namespace skiplane::addon
