// A decoder's tensors, from their files to the device.
#pragma once

#include <atomic>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "core/parameter.h"

namespace skiplane {

// lib/decoding.d.ts explains the fields.
struct StoredTensor {
  std::string path;
  uint64_t offset = 0;
  Encoding encoding = Encoding::F32;
  int rows = 0;
  int columns = 0;
  bool transposed = false;
  std::optional<std::vector<int32_t>> pick = std::nullopt;
  bool plusOne = false;

  int pickedRows() const { return pick ? static_cast<int>(pick->size()) : rows; }
  int fileRow(int row) const { return pick ? (*pick)[row] : row; }
  size_t rowBytes() const { return storedRowBytes(encoding, columns); }
};

using StoredTensors = std::map<std::string, std::vector<StoredTensor>>;

const std::vector<StoredTensor>& named(const StoredTensors& tensors, const std::string& name);

// The encoding that a matrix gets, where the user names a precision.
Encoding encodingFor(Encoding stored, std::optional<DType> precision);

// A stored tensor's open file, which is known to hold it.
class TensorFile {
 public:
  explicit TensorFile(StoredTensor tensor);
  TensorFile(const TensorFile&) = delete;
  TensorFile& operator=(const TensorFile&) = delete;
  ~TensorFile();

  const StoredTensor& tensor() const { return tensor_; }

  // An embedding is read a row at a time as tokens come, and takes no memory.
  void readRow(int row, float* values) const;

  // These map the file, and let go of its pages as they pass.
  std::vector<float> readValues() const;
  EncodedRows pack(Device& device, Encoding encoding) const;

 private:
  class Mapping;

  StoredTensor tensor_;
  int descriptor_ = -1;
};

// A matrix keeps its encoding only for inference. Gradients pass through the other two.
enum class Use { Inference, Frozen, Trained };

// These return the bytes that are taken on the device, as they are read.
size_t loadParameter(Device& device, Parameter& parameter, const std::vector<StoredTensor>& pieces,
                     std::optional<DType> precision, Use use = Use::Inference);
size_t loadParameters(Parameters& parameters, const StoredTensors& tensors, std::optional<DType> precision,
                      const std::atomic<bool>& cancelled, Use use = Use::Inference);

}  // namespace skiplane
