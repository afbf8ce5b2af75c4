#include "core/device.h"

namespace skiplane {

Tensor Device::matrix(int rows, int columns, DType type) {
  return {arena_.take(static_cast<size_t>(rows) * columns * sizeOf(type)), rows, columns, type};
}

Tensor Device::zeros(int rows, int columns, DType type) {
  Tensor tensor = matrix(rows, columns, type);
  backend_->zero(tensor.data(), tensor.bytes());
  return tensor;
}

Tensor Device::clone(const Tensor& tensor) { return gather(tensor, {}, tensor.type()); }

Tensor Device::gather(const Tensor& tensor, const Tensor& index, DType type) {
  Tensor out = matrix(index ? index.rows() : tensor.rows(), tensor.columns(), type);
  place(tensor, out, 0, index);
  return out;
}

Tensor Device::scaled(const Tensor& tensor, float factor) {
  const Tensor factors = upload(std::vector(tensor.rows(), factor));
  Tensor out = matrixLike(tensor);
  run(GatherRows{tensor.view(), nullptr, factors.data<float>(), {}, {}, out.view()});
  return out;
}

void Device::place(const Tensor& from, const Tensor& to, int firstRow, const Tensor& index) {
  GatherRows gather;
  gather.input = from.view();
  gather.index = index.data<int32_t>();
  gather.out = sliceRows(to.view(), firstRow, index ? index.rows() : from.rows());
  run(gather);
}

}  // namespace skiplane
