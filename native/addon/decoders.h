#pragma once

#include <map>

#include "addon/job_queue.h"
#include "devices/devices.h"
#include "methods/generation/generator.h"
#include "methods/tuning/distillation.h"

namespace skiplane::addon {

// All that one JavaScript set of decoders holds. A model and its draft share a device, so that their logits can meet
// there.
struct Decoders final : Resource {
  explicit Decoders(const devices::RuntimeOptions& runtime) : device(devices::openBackend(runtime)) {}

  size_t hostBytes() override { return device.hostBytes(); }

  generation::Generator& model(int32_t number) {
    const auto found = models.find(number);
    if (found == models.end()) fail(ErrorCode::Disposed, "the model has been disposed");
    return found->second;
  }

  const std::shared_ptr<tuning::Run>& run(int32_t number) {
    const auto found = runs.find(number);
    require(found != runs.end(), "there is no run ", number);
    return found->second;
  }

  std::shared_ptr<tuning::Distillation> distillation(int32_t number) {
    auto found = run(number);
    require(found->trainsDraft(), "run ", number, " trains no draft");
    return std::static_pointer_cast<tuning::Distillation>(found);
  }

  // The model that teaches in a run.
  generation::Generator& teacherOf(const tuning::Distillation& distillation) {
    for (auto& [number, generator] : models) {
      if (&generator.decoder() == &distillation.teacher()) return generator;
    }
    fail(ErrorCode::Disposed, "the model has been disposed");
  }

  template <class Kind, class... Arguments>
  std::vector<ParameterInfo> startRun(int32_t number, Arguments&&... arguments) {
    require(runs.count(number) == 0, "run ", number, " has started already");
    return runs.emplace(number, std::make_shared<Kind>(std::forward<Arguments>(arguments)...)).first->second->trained();
  }

  // What makes a lesson of a sequence, unless the run has ended by then.
  auto lessonMaker(const generation::Generator& generator, int32_t run, int32_t lesson) {
    require(&distillation(run)->teacher() == &generator.decoder(), "run ", run, " distils another model");
    return [weak = std::weak_ptr(distillation(run)), lesson](const Pass& pass, const KvCache& cache, int answered) {
      if (const auto own = weak.lock()) own->keepLesson(pass, lesson, cache, std::vector<uint8_t>(answered, 1));
    };
  }

  Device device;
  std::map<int32_t, generation::Generator> models;
  std::map<int32_t, std::shared_ptr<tuning::Run>> runs;
};

}  // namespace skiplane::addon
