#pragma once

#include <optional>
#include <vector>

#include "model/stack.h"

namespace skiplane {

struct ImageConfig {
  int height = 0;
  int width = 0;
  int patch = 0;
  std::vector<double> mean;  // by channel, of its bytes
  std::vector<double> deviation;

  int channels() const { return static_cast<int>(mean.size()); }
  int patches() const { return (height / patch) * (width / patch); }
  size_t bytes() const { return static_cast<size_t>(height) * width * channels(); }
};

enum class Pooling { First, Mean };

// The last layer's head. The defaults are BERT's.
struct HeadConfig {
  Pooling pooling = Pooling::First;
  bool dropsInput = false;
  Activation pooler = Activation::Tanh;  // None for no pooler
  bool norm = false;
};

// lib/addon.d.ts explains the fields.
struct ClassifierConfig : StackConfig {
  int vocabulary = 0;
  int tokenTypes = 0;
  int classes = 0;
  std::optional<int> paddingId;
  std::optional<ImageConfig> image;
  HeadConfig head;
  bool withoutExits = false;

  bool regresses() const { return classes == 1; }
};

// lib/vision.d.ts explains the fields.
struct TowerConfig : StackConfig {
  ImageConfig image;
  bool classToken = false;
  Activation projectorActivation = Activation::Gelu;
  bool projectorBiased = true;
  bool newline = false;
};

// lib/decoding.d.ts explains the fields.
struct DecoderConfig : StackConfig {
  DecoderConfig() { causal = true; }

  int vocabulary = 0;
  int tokens = 0;
  float embeddingScale = 1;
  int outputs = 0;    // of the head, if it is not one for each token
  bool tied = false;  // for training: the head is the embedding

  bool hasWindows() const;
};

// These throw unless a model can be built from it.
const ClassifierConfig& checked(const ClassifierConfig& config);
const DecoderConfig& checked(const DecoderConfig& config);
const TowerConfig& checked(const TowerConfig& config);
const StackConfig& checkedEncoder(const StackConfig& config);

}  // namespace skiplane
