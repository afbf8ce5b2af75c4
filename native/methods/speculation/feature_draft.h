// A draft that predicts its model's next feature from the last one and the next token: Li et al., "EAGLE: Speculative
// Sampling Requires Rethinking Feature Uncertainty" (2024), with SpecVLM's norm and compressor.
#pragma once

#include "methods/speculation/trace.h"

namespace skiplane::speculation {

// lib/tuning.d.ts explains the fields of these two.
struct DraftConfig {
  DecoderConfig stack;
  bool normsInput = true;
  bool fuseBiased = true;
  CompressorConfig compressor;
};

struct Shortlist {
  std::vector<int32_t> tokens;
  StoredTensor head;
};

// The rows of the model's head that a draft reads: a shortlist's, or all.
class DraftHead {
 public:
  explicit DraftHead(const Decoder& model);
  DraftHead(const Decoder& model, const Shortlist& shortlist, std::optional<DType> precision, Use use);

  const Linear& linear() const { return linear_; }
  int size() const { return size_; }
  int32_t token(int column) const { return tokens_.empty() ? column : tokens_[column]; }
  size_t weightBytes() const { return weightBytes_; }  // of its own

 private:
  std::vector<int32_t> tokens_;
  int size_;
  Parameters parameters_;
  Linear linear_;
  size_t weightBytes_ = 0;
};

class FeatureDraft {
 public:
  // Its parameters are yet to be given values.
  FeatureDraft(const Decoder& model, const DraftConfig& config);

  Parameters& parameters() { return parameters_; }
  const DecoderConfig& config() const { return config_; }
  const Stack& stack() const { return stack_; }
  const Compressor& compressor() const { return compressor_; }

  // For each sequence that has patches.
  Var gateLogits(const Pass& pass, const Traces& traces) const;

  // Row i is made of embedding i + 1 and feature i, once the patches are compressed, and stands for feature i + 1.
  struct Input {
    Var hidden;
    std::vector<int32_t> targets;  // by row: which of the traces' rows that is, or -1 for a compressed one
    int visualRows = 0;
  };
  Input input(const Pass& pass, const Traces& traces, const Compressor::Steering& steering) const;

  Var fuse(const Pass& pass, const Pairs& pairs) const;

 private:
  DecoderConfig config_;
  Parameters parameters_;
  Linear fuse_;
  Stack stack_;
  Compressor compressor_;
};

}  // namespace skiplane::speculation
