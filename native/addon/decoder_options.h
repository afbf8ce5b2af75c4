// The arguments of lib/decoding.d.ts, as the engine takes them.
#pragma once

#include "addon/argument.h"
#include "methods/generation/generator.h"

namespace skiplane::addon {

DecoderConfig toDecoderConfig(const Argument& config);  // with no padding tokens
std::optional<DType> toPrecisionOrAuto(const Argument& precision);
std::map<std::string, double> toNumbersByName(const Argument& settings);
StoredTensor toStoredTensor(const Argument& tensor);
StoredTensors toStoredTensors(const Argument& tensors);
generation::GenerationOptions toGenerationOptions(const Argument& options);
generation::DrafterSpec toDrafterSpec(const Argument& drafter);  // with no model but its number
std::vector<int32_t> toLayers(const Argument& layers);

}  // namespace skiplane::addon
