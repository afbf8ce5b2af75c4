#include "methods/tuning/head_loss.h"

#include <algorithm>

namespace skiplane::tuning {
namespace {

// Each run of rows reads the whole head, and adds to its whole gradient, so a short one would wait for memory.
constexpr int kFewestRows = 128;
constexpr int kUsualLogits = 1 << 22;

}  // namespace

void HeadLoss::add(const Pass& pass, Sweep& sweep, const Var& features, const Tensor& losses) const {
  Device& device = pass.device;
  const int rows = features.value.rows();
  const int run =
      std::min(rows, mostRows > 0 ? mostRows : std::max(kFewestRows, kUsualLogits / head.weight->info().rows));
  const Tensor weights = device.upload(std::vector(run, weight));
  const Tensor gradient = pass.forBackward(rows, features.value.columns(), features.value.type());
  for (int first = 0; first < rows; first += run) {
    pass.stopIfCancelled();
    const int count = std::min(run, rows - first);
    Tape tape(pass.tape);
    const Pass own = pass.on(gradient ? &tape : nullptr);
    const Var some = own.result(Rows::ofLengths(device, {count}), features.value.slice(first, count));
    const Var logits = linear(own, some, head, DType::F32);
    const Tensor taught =
        labels ? Tensor()
               : linear(pass.on(nullptr), constant(some.rows, teacher.slice(first, count)), head, DType::F32).value;
    device.run(LossBackward{logits.value.view(), labels ? labels.data<int32_t>() + first : nullptr,
                            weights.data<float>(), gradient ? logits.value.view() : View(), taught.view(), 1,
                            losses.data<float>() + first});
    if (!gradient) continue;
    sweep.add(logits, logits.value);
    tape.run(sweep, /*isLast=*/true);
    device.place(sweep.take(some), gradient, first);
  }
  if (gradient) sweep.add(features, gradient);
}

}  // namespace skiplane::tuning
