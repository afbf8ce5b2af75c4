#pragma once

#include <memory>
#include <type_traits>
#include <vector>

#include "core/arena.h"
#include "core/backend.h"
#include "core/tensor.h"

namespace skiplane {

// A back end and its arena: where tensors are made and kernels run.
class Device {
 public:
  explicit Device(std::unique_ptr<Backend> backend) : backend_(std::move(backend)), arena_(*backend_) {}

  Backend& backend() { return *backend_; }
  Arena& arena() { return arena_; }
  size_t hostBytes() const { return backend_->traits().device == "cpu" ? arena_.reservedBytes() : 0; }

  template <class Kernel>
  void run(const Kernel& kernel) {
    backend_->run(kernel);
  }

  // Uninitialised.
  Tensor matrix(int rows, int columns, DType type);
  Tensor matrixLike(const Tensor& other) { return matrix(other.rows(), other.columns(), other.type()); }

  Tensor zeros(int rows, int columns, DType type);
  Tensor clone(const Tensor& tensor);

  // The rows that `index` names, or all of them without one, converted to `type`.
  Tensor gather(const Tensor& tensor, const Tensor& index, DType type);

  Tensor scaled(const Tensor& tensor, float factor);

  // Writes the rows that `index` names, or all of them without one, over those of `to` from `firstRow` on.
  void place(const Tensor& from, const Tensor& to, int firstRow, const Tensor& index = {});

  // 32-bit values, row by row.
  template <class T>
  Tensor upload(const std::vector<T>& values, int columns = 1) {
    static_assert(sizeof(T) == 4);
    Tensor tensor =
        matrix(static_cast<int>(values.size() / columns), columns, std::is_same_v<T, float> ? DType::F32 : DType::I32);
    backend_->upload(tensor.data(), values.data(), tensor.bytes());
    return tensor;
  }

  // Structs of 32-bit fields, a row each.
  template <class T>
  Tensor records(int count) {
    static_assert(sizeof(T) % 4 == 0);
    return matrix(count, sizeof(T) / 4, DType::I32);
  }
  template <class T>
  Tensor uploadRecords(const std::vector<T>& values) {
    Tensor tensor = records<T>(static_cast<int>(values.size()));
    backend_->upload(tensor.data(), values.data(), tensor.bytes());
    return tensor;
  }

  // Waits for the queue.
  template <class T>
  std::vector<T> download(const Tensor& tensor) {
    std::vector<T> values(tensor.bytes() / sizeof(T));
    backend_->download(values.data(), tensor.data(), tensor.bytes());
    return values;
  }

 private:
  std::unique_ptr<Backend> backend_;
  Arena arena_;
};

}  // namespace skiplane
