// The arguments and results of lib/federation.d.ts.
#pragma once

#include "addon/argument.h"
#include "methods/federation/relay.h"
#include "methods/federation/round_weights.h"
#include "methods/federation/variance_probe.h"

namespace skiplane::addon {

federation::Names toNames(const Argument& names);
federation::Carried toCarried(const Argument& given);

Napi::Value toJs(Napi::Env env, const federation::Names& names);
Napi::Value toJs(Napi::Env env, const federation::GradientVariance& probed);
Napi::Value toJs(Napi::Env env, const federation::Relayed& relayed);

}  // namespace skiplane::addon
