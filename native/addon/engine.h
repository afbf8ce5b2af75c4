#pragma once

#include <map>
#include <string>

#include "addon/job_queue.h"
#include "devices/devices.h"
#include "methods/exits/cat_heads.h"
#include "methods/exits/shortcuts.h"
#include "methods/exits/survivor_pool.h"
#include "methods/federation/round_weights.h"
#include "methods/tokens/reducer.h"
#include "model/optimizer.h"

namespace skiplane::addon {

// All that one JavaScript classifier holds.
struct Engine final : Resource {
  Engine(const ClassifierConfig& config, const devices::RuntimeOptions& runtime)
      : device(devices::openBackend(runtime)),
        model(device, config),
        cat(model),
        shortcuts(model),
        optimizer(device, model.parameters()),
        round(model.parameters()) {}

  size_t hostBytes() override { return device.hostBytes(); }

  Parameters& ownerOf(const std::string& name) {
    const std::string group = name.substr(0, name.find('.'));
    if (group == "cat") return cat.parameters();
    return group == "shortcuts" || group == "parts" ? shortcuts.parameters() : model.parameters();
  }

  const Tensor& tensor(const std::string& name, Slot slot, bool toEdit) {
    Parameter& parameter = (slot == Slot::Value ? ownerOf(name) : model.parameters()).find(name);
    if (slot == Slot::Value) return toEdit ? parameter.edit() : parameter.value();
    return optimizer.moment(parameter, slot);
  }

  // Returns the reducer's tensors.
  std::vector<ParameterInfo> thin(int window, const tokens::ReducerSpec& spec) {
    const size_t before = model.parameters().size();
    tokens::thin(model, window, spec);
    if (model.parameters().size() != before) optimizer.reset();
    std::vector<ParameterInfo> added;
    for (const Parameter& parameter : model.parameters()) {
      if (static_cast<size_t>(parameter.index()) >= model.ownParameterCount()) added.push_back(parameter.info());
    }
    return added;
  }

  // A pool is kept only while sequences wait in it, and not past a failure.
  exits::PoolResult advancePool(int32_t number, const exits::PoolOptions& options, const Batch& batch,
                                const std::vector<int32_t>& tickets, const std::atomic<bool>& cancelled) {
    auto pool = pools.extract(pools.try_emplace(number, model, options).first);
    exits::PoolResult result = pool.mapped().advance(batch, tickets, cancelled);
    if (result.waiting > 0) pools.insert(std::move(pool));
    return result;
  }

  Device device;
  Classifier model;
  exits::CatHeads cat;
  exits::Shortcuts shortcuts;
  Optimizer optimizer;
  federation::RoundWeights round;
  std::map<int32_t, exits::SurvivorPool> pools;
};

}  // namespace skiplane::addon
