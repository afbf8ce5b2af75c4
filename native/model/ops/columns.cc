#include "model/ops/columns.h"

namespace skiplane {
namespace {

void copy(Device& device, const View& from, const View& to) {
  device.run(GatherRows{from, nullptr, nullptr, {}, {}, to});
}

Tensor columnsOf(Device& device, const Tensor& all, int first, int count) {
  Tensor some = device.matrix(all.rows(), count, all.type());
  copy(device, sliceColumns(all.view(), first, count), some.view());
  return some;
}

}  // namespace

Var takeColumns(const Pass& pass, const Var& input, int first, int count) {
  Var out = pass.result(input.rows, columnsOf(pass.device, input.value, first, count));
  pass.record(out,
              [first, count, from = input.node(), width = input.value.columns()](Sweep& sweep, const Tensor& gradient) {
                const Tensor whole = sweep.device().zeros(gradient.rows(), width, gradient.type());
                copy(sweep.device(), gradient.view(), sliceColumns(whole.view(), first, count));
                sweep.add(from, whole);
              });
  return out;
}

Var joinColumns(const Pass& pass, const Var& left, const Var& right) {
  const int split = left.value.columns();
  const int rest = right.value.columns();
  Var out = pass.result(left.rows, split + rest, left.value.type());
  copy(pass.device, left.value.view(), sliceColumns(out.value.view(), 0, split));
  copy(pass.device, right.value.view(), sliceColumns(out.value.view(), split, rest));
  if (left.id < 0 && right.id < 0) return constant(out.rows, out.value);
  pass.record(out, [split, rest, first = left.node(), second = right.node()](Sweep& sweep, const Tensor& gradient) {
    sweep.add(first, columnsOf(sweep.device(), gradient, 0, split));
    sweep.add(second, columnsOf(sweep.device(), gradient, split, rest));
  });
  return out;
}

Var reshape(const Pass& pass, const Var& input, const RowsPtr& rows) {
  if (input.id < 0) return constant(rows, input.value.reshaped(rows->count()));
  Var out = pass.result(rows, input.value.reshaped(rows->count()));
  pass.record(out, [from = input.node()](Sweep& sweep, const Tensor& gradient) {
    sweep.add(from, gradient.reshaped(from.rows->count()));
  });
  return out;
}

}  // namespace skiplane
