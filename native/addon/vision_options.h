// The arguments of lib/vision.d.ts, as the engine takes them.
#pragma once

#include "addon/argument.h"
#include "methods/vision/opening.h"

namespace skiplane::addon {

// These two may be given undefined.
std::optional<TowerFiles> toTowerFiles(const Argument& tower);
std::shared_ptr<const vision::Opening> toOpening(const Argument& opening);

vision::GuideFiles toGuideFiles(const Argument& guide);
vision::Picture toPicture(const Argument& picture);
std::vector<vision::Picture> toPictures(const Argument& given);
std::optional<vision::ReducerSpec> toVisualReducerSpec(const Argument& reducer);

}  // namespace skiplane::addon
