#pragma once

#include <unistd.h>

#include <cstdio>
#include <filesystem>
#include <fstream>

#include "model/config.h"
#include "model/stored_weights.h"
#include "suite.h"

namespace skiplane::test {

// Random f32 tensors in a temporary file, for the models that load theirs from one.
class RandomFile {
 public:
  RandomFile() : path_(std::filesystem::temp_directory_path() / "skiplane-XXXXXX") {
    const int descriptor = mkstemp(path_.data());
    require(descriptor >= 0, "cannot make ", path_);
    close(descriptor);
  }
  RandomFile(const RandomFile&) = delete;
  RandomFile& operator=(const RandomFile&) = delete;
  ~RandomFile() { unlink(path_.c_str()); }

  // A vector has one column.
  void add(const std::string& name, int rows, int columns) {
    Numbers& own = values[name];
    for (int i = 0; i < rows * columns; ++i)
      own.push_back(static_cast<float>(1.4 * randomUniform(static_cast<uint32_t>(values.size()), i) - 0.7));
    std::ofstream(path_, std::ios::binary | std::ios::app)
        .write(reinterpret_cast<const char*>(own.data()), static_cast<std::streamsize>(own.size() * sizeof(float)));
    tensors[name] = {{path_, bytes_, Encoding::F32, rows, columns}};
    bytes_ += own.size() * sizeof(float);
  }

  // With a bias. A norm has one input.
  void addLayer(const std::string& name, int outputs, int inputs) {
    add(name + ".weight", outputs, inputs);
    add(name + ".bias", outputs, 1);
  }

  // The blocks, and a final norm.
  void addStack(Device& device, const StackConfig& config) {
    Parameters parameters(device);
    const Stack stack(parameters, config, /*inputIsNormalized=*/false);
    for (const Parameter& parameter : parameters) {
      const ParameterInfo& info = parameter.info();
      const bool isVector = info.kind == ParameterKind::Vector;
      add(info.name, isVector ? info.columns : info.rows, isVector ? 1 : info.columns);
    }
    addLayer("finalNorm", config.block.width, 1);
  }

  StoredTensors tensors;
  std::map<std::string, Numbers> values;

 private:
  std::string path_;
  uint64_t bytes_ = 0;
};

constexpr int kToyWidth = 8;
constexpr int kToyHeads = 2;
constexpr int kToyTokens = 5;
constexpr float kToyScale = 0.5F;
constexpr float kToyEpsilon = 1e-5F;

// Pre-norm blocks with LayerNorm and every bias, as CLIP's.
inline StackConfig toyStack(int layers) {
  StackConfig config{layers, 1024, {kToyWidth, kToyHeads, 12, Activation::QuickGelu, kToyEpsilon, /*preNorm=*/true}};
  config.block.attentionScale = kToyScale;
  return config;
}

// Adds its tensors to the file.
inline DecoderConfig toyDecoder(Device& device, RandomFile& file, int layers, int keyHeads) {
  DecoderConfig config;
  static_cast<StackConfig&>(config) = toyStack(layers);
  config.causal = true;
  config.vocabulary = config.tokens = kToyTokens;
  config.block.keyHeads = keyHeads;
  config.block.headWidth = kToyWidth / kToyHeads;
  config.windows.resize(layers);
  config.rotaries.assign(layers, {{1, 0.1}, 1});
  file.addStack(device, config);
  file.add("embedding.token", kToyTokens, kToyWidth);
  file.add("head.weight", kToyTokens, kToyWidth);
  return config;
}

}  // namespace skiplane::test
