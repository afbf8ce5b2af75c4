// The arguments of lib/tuning.d.ts, as the engine takes them.
#pragma once

#include "addon/argument.h"
#include "methods/speculation/feature_source.h"
#include "methods/tuning/distillation.h"
#include "methods/tuning/fine_tuning.h"

namespace skiplane::addon {

tuning::FineTuningOptions toFineTuningOptions(const Argument& given);
tuning::DistillingOptions toDistillingOptions(const Argument& given);
tuning::Example toExample(const Argument& given);
tuning::Parts toParts(const Argument& given);
speculation::Shortlist toShortlist(const Argument& given);
speculation::DraftFiles toDraftFiles(const Argument& given);

}  // namespace skiplane::addon
