#include "model/ops/norm.h"

namespace skiplane {

LayerNorm::LayerNorm(Parameters& parameters, const std::string& name, int width, float epsilon, bool biased,
                     bool centres)
    : gain(parameters.add({name + ".weight", ParameterKind::Vector, 1, width})),
      bias(biased ? parameters.add({name + ".bias", ParameterKind::Vector, 1, width}) : nullptr),
      epsilon(epsilon),
      centres(centres) {}

Var norm(const Pass& pass, const Var& input, DropoutSite before, const Var* residual, const LayerNorm& layer,
         DropoutSite after) {
  const Tensor& x = input.value;
  Var out = pass.result(input.rows, x.columns(), x.type());
  const Tensor normalized = pass.forBackward(x.rows(), x.columns(), x.type());
  const Tensor scales = pass.forBackward(x.rows(), 1, DType::F32);
  const Tensor gain = layer.gain->value();
  Norm forward;
  forward.input = x.view();
  forward.inputDropout = before.on(*input.rows);
  if (residual != nullptr) forward.residual = residual->value.view();
  forward.gain = gain.data<float>();
  if (layer.bias != nullptr) forward.bias = layer.bias->value().data<float>();
  forward.epsilon = layer.epsilon;
  forward.centres = layer.centres;
  forward.outputDropout = after.on(*input.rows);
  forward.out = out.value.view();
  forward.normalized = normalized.view();
  forward.scales = scales.data<float>();
  pass.device.run(forward);

  const Node skipped = residual == nullptr ? Node() : residual->node();
  pass.record(out, [=, from = input.node()](Sweep& sweep, const Tensor& gradient) {
    const Tensor ownNormalized = sweep.narrow(normalized, from.rows);
    const Tensor ownScales = sweep.narrow(scales, from.rows);
    const Tensor inputGradient = sweep.device().matrixLike(gradient);
    const Tensor residualGradient = skipped.rows ? sweep.device().matrixLike(gradient) : Tensor();
    const Sweep::Target gainGradient = sweep.target(*layer.gain);
    NormBackward backward;
    backward.outGradient = gradient.view();
    backward.normalized = ownNormalized.view();
    backward.scales = ownScales.data<float>();
    backward.gain = gain.data<float>();
    backward.inputDropout = before.on(sweep.narrow(from.rows));
    backward.outputDropout = after.on(sweep.narrow(from.rows));
    backward.inputGradient = inputGradient.view();
    backward.residualGradient = residualGradient.view();
    backward.gainGradient = static_cast<float*>(gainGradient.out.data);
    if (layer.bias != nullptr) backward.biasGradient = static_cast<float*>(sweep.target(*layer.bias).out.data);
    backward.centres = layer.centres;
    backward.accumulate = gainGradient.previous.data != nullptr;
    sweep.device().run(backward);
    sweep.add(from, inputGradient);
    if (residualGradient) sweep.add(skipped, residualGradient);
  });
  return out;
}

}  // namespace skiplane
