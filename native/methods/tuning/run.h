// One training of a decoder, or of its draft. lib/tuning.d.ts explains the fields.
#pragma once

#include "methods/tuning/sheet.h"
#include "model/optimizer.h"
#include "model/weights.h"

namespace skiplane::tuning {

struct RunOptions {
  std::optional<DType> precision;
  uint32_t seed = 0;
};

// A run reads one of the two.
struct Parts {
  std::vector<std::vector<Example>> examples;
  std::vector<std::vector<int32_t>> lessons;
};

struct TuneResult {
  double loss = 0;
  int tokens = 0;
  float gradientNorm = 0;
  std::vector<int32_t> rowsPerLayer;
};

class Run {
 public:
  Run(Device& device, const RunOptions& options);
  Run(const Run&) = delete;
  Run& operator=(const Run&) = delete;
  virtual ~Run() = default;

  virtual bool trainsDraft() const { return false; }  // the addon is built without run-time types
  std::vector<ParameterInfo> trained();

  // A failure changes nothing.
  TuneResult step(const Parts& parts, uint32_t number, const OptimizerSettings& settings,
                  const std::atomic<bool>& cancelled);
  HostGradients gradients(const Parts& parts, uint32_t number, const std::atomic<bool>& cancelled);

  std::vector<float> read(const std::string& name, Slot slot);
  void write(const std::string& name, Slot slot, const std::vector<float>& values);
  Optimizer& optimizer();

 protected:
  // Gives the sweep the gradient of the parts' mean loss. Each part has a tape of its own within the pass's.
  virtual TuneResult learn(const Pass& pass, Sweep& sweep, const Parts& parts) = 0;

  // Of F32 tensors, which are read back.
  double sumOf(const std::vector<Tensor>& losses) const;

  Device& device_;
  DType precision_;
  uint32_t seed_;
  Parameters parameters_;        // complete once the run is made
  StoredTensors tablesInFiles_;  // embeddings that do not learn, and so are no parameters

 private:
  TuneResult differentiate(Sweep& sweep, const Parts& parts, uint32_t number, const std::atomic<bool>& cancelled);
  Parameter& findTrained(const std::string& name);

  std::optional<Optimizer> optimizer_;
};

}  // namespace skiplane::tuning
