#include "model/ops/mixing.h"

namespace skiplane {

Var scaleBy(const Pass& pass, const Var& input, float factor) {
  if (factor == 1) return input;
  Var out = pass.result(input.rows, pass.device.scaled(input.value, factor));
  pass.record(out, [factor, from = input.node()](Sweep& sweep, const Tensor& gradient) {
    sweep.add(from, sweep.device().scaled(gradient, factor));
  });
  return out;
}

Var scaleSequences(const Pass& pass, const Var& input, const Var& weights) {
  std::vector<int32_t> segments;
  for (int segment = 0; segment < input.rows->segmentCount(); ++segment)
    segments.insert(segments.end(), input.rows->length(segment), segment);
  const Tensor byRow = pass.device.gather(weights.value, pass.device.upload(segments), DType::F32);
  Var out = pass.result(input.rows, pass.device.matrixLike(input.value));
  pass.device.run(GatherRows{input.value.view(), nullptr, byRow.data<float>(), {}, {}, out.value.view()});

  pass.record(out, [input, byRow, weighing = weights.node()](Sweep& sweep, const Tensor& gradient) {
    Device& device = sweep.device();
    const Tensor dots = device.matrixLike(byRow);
    const Tensor sums = device.matrix(input.rows->segmentCount(), 1, DType::F32);
    device.run(RowDots{gradient.view(), input.value.view(), dots.data<float>()});
    device.run(SumSegments{dots.view(), nullptr, input.rows->deviceSegments(), false, sums.view()});
    sweep.add(weighing, sums);
    const Sweep::Target target = sweep.target(input, gradient.columns(), gradient.type());
    device.run(GatherRows{gradient.view(), nullptr, byRow.data<float>(), {}, target.previous, target.out});
  });
  return out;
}

Var softmax(const Pass& pass, const Var& logits) {
  Var out = pass.result(logits.rows, pass.device.matrixLike(logits.value));
  pass.device.run(Softmax{logits.value.view(), out.value.view()});
  pass.record(out, [probabilities = out.value, from = logits.node()](Sweep& sweep, const Tensor& gradient) {
    const Tensor logitGradient = sweep.device().matrixLike(gradient);
    sweep.device().run(SoftmaxBackward{probabilities.view(), gradient.view(), logitGradient.view()});
    sweep.add(from, logitGradient);
  });
  return out;
}

}  // namespace skiplane
