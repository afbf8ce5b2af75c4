// Training a decoder on the answers of chats. lib/tuning.d.ts explains the fields.
#pragma once

#include "methods/tuning/run.h"
#include "methods/tuning/trained_reducer.h"

namespace skiplane::tuning {

enum class Trains { Whole, Projector, Adapters };

struct FineTuningOptions : RunOptions {
  DecoderConfig config;
  StoredTensors tensors;
  std::optional<TowerFiles> tower;
  Trains trains = Trains::Whole;
  bool freezesTower = false;
  int rank = 0;
  float alpha = 0;
  bool checkpoints = false;
  int lossRows = 0;
  std::optional<vision::ReducerSpec> reducer;
};

class FineTuning final : public Run {
 public:
  FineTuning(Device& device, const FineTuningOptions& options, const std::atomic<bool>& cancelled);

 private:
  TuneResult learn(const Pass& pass, Sweep& sweep, const Parts& parts) override;
  void addAdapters(int rank, float alpha);
  void addTower(const TowerFiles& files, const std::atomic<bool>& cancelled);

  Decoder model_;
  std::unique_ptr<Tower> tower_;
  std::unique_ptr<TrainedReducer> reducer_;
  bool trainsTower_;
  bool checkpoints_;
  int lossRows_;
};

}  // namespace skiplane::tuning
