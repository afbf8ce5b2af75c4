#pragma once

#include <memory>
#include <utility>

#include "core/kernels.h"

namespace skiplane {

// A contiguous matrix in device memory. Copies share that memory; a default one is absent.
class Tensor {
 public:
  Tensor() = default;
  Tensor(std::shared_ptr<void> memory, int rows, int columns, DType type)
      : memory_(std::move(memory)), view_{memory_.get(), rows, columns, columns, type} {}

  explicit operator bool() const { return memory_ != nullptr; }
  const View& view() const { return view_; }
  int rows() const { return view_.rows; }
  int columns() const { return view_.columns; }
  DType type() const { return view_.type; }
  size_t count() const { return static_cast<size_t>(rows()) * columns(); }
  size_t bytes() const { return count() * sizeOf(type()); }
  bool isShared() const { return memory_.use_count() > 1; }

  template <class T = void>
  T* data() const {
    return static_cast<T*>(view_.data);
  }

  Tensor slice(int firstRow, int rowCount) const {
    Tensor part = *this;
    part.view_ = sliceRows(view_, firstRow, rowCount);
    return part;
  }

  // The same elements, in this many rows.
  Tensor reshaped(int rowCount) const {
    Tensor same = *this;
    same.view_.columns = same.view_.stride = static_cast<int>(count() / rowCount);
    same.view_.rows = rowCount;
    return same;
  }

 private:
  std::shared_ptr<void> memory_;
  View view_;
};

}  // namespace skiplane
