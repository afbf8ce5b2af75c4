// SpecVLM's elastic visual compressor, which shortens a draft's view of the patches: Huang et al., "SpecVLM: Fast
// Speculative Decoding in Vision-Language Models" (2025).
#pragma once

#include <optional>

#include "model/ops/linear.h"

namespace skiplane::speculation {

// The first kBranches are what Selected chooses among, and the first kBlended what Weighted blends.
enum class Compression { Pruning, Pooling, Convolution, Resampler, TextOnly, Weighted, Concatenated, Selected, None };
constexpr int kBranches = 5;
constexpr int kBlended = 3;

// lib/tuning.d.ts explains the fields.
struct CompressorConfig {
  Compression mode = Compression::None;
  int pruningRatio = 0;
  int poolingRatio = 0;
  int convolutionRatio = 0;
  int queries = 0;
  int resamplerHeads = 0;
};

// The same rows, as they entered the model and as they left it. An operator treats both alike.
struct Pairs {
  Var embeddings;
  Var features;
};

class Compressor {
 public:
  // What steers a batch. The lists are by sequence.
  struct Steering {
    std::vector<uint32_t> keys;              // of the pruning
    std::vector<Compression> branches = {};  // for Selected
    Var gate = {};                           // for Weighted: gateLogits
  };

  Compressor(Parameters& parameters, const CompressorConfig& config, int width);

  Compression mode() const { return config_.mode; }
  bool hasGate() const { return gate_.has_value(); }

  // F32, with a row for each sequence.
  Var gateLogits(const Pass& pass, const Var& questionFeatures) const;

  // A sequence becomes its rows in each of these, in turn. The mode is not None.
  std::vector<Pairs> shorten(const Pass& pass, const Pairs& visual, const Steering& steering) const;

 private:
  struct Resampler {
    Parameter* queries;
    Linear keyValue;
    Linear output;
  };

  Var apply(const Pass& pass, Compression branch, const Var& input, const Steering& steering) const;
  Var convolve(const Pass& pass, const Var& input) const;
  Var resample(const Pass& pass, const Var& input) const;
  Var blend(const Pass& pass, const Var& input, const Var& weights, const Steering& steering) const;

  CompressorConfig config_;
  std::optional<Linear> convolution_;
  std::optional<Resampler> resampler_;
  std::optional<Linear> gate_;
};

}  // namespace skiplane::speculation
