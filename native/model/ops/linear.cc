#include "model/ops/linear.h"

namespace skiplane {
namespace {

void addWeightGradient(Sweep& sweep, Parameter& weight, const Tensor& outGradient, const Tensor& input) {
  const Sweep::Target target = sweep.target(weight);
  Matmul product;
  product.form = MatmulForm::WeightGradient;
  product.a = outGradient.view();
  product.b = input.view();
  product.out = target.out;
  product.residual = target.previous;
  sweep.device().run(product);
}

// Through the rank's few columns, so the whole matrix's gradient is never made.
void addAdapterGradients(Sweep& sweep, const Adapter& adapter, const Tensor& outGradient, const Tensor& input) {
  Device& device = sweep.device();
  const auto narrowed = [&](MatmulForm form, const Tensor& wide, Parameter& factor) {
    const Tensor weight = factor.valueAs(wide.type());
    const Tensor out = device.matrix(wide.rows(), adapter.down->info().rows, wide.type());
    Matmul product;
    product.form = form;
    product.a = wide.view();
    product.b = weight.view();
    product.out = out.view();
    device.run(product);
    return device.scaled(out, adapter.scale);
  };
  addWeightGradient(sweep, *adapter.up, outGradient, narrowed(MatmulForm::Forward, input, *adapter.down));
  addWeightGradient(sweep, *adapter.down, narrowed(MatmulForm::InputGradient, outGradient, *adapter.up), input);
}

// One product of a forward pass, with what its gradients need.
struct Applied {
  Linear layer;
  RowsPtr rows;
  Tensor input;
  Tensor weight;  // as it was then; absent in inference

  void toParameters(Sweep& sweep, const Tensor& outGradient) const {
    if (layer.bias != nullptr && sweep.wants(*layer.bias)) {
      const Sweep::Target biasGradient = sweep.target(*layer.bias);
      sweep.device().run(SumColumns{outGradient.view(), static_cast<float*>(biasGradient.out.data),
                                    biasGradient.previous.data != nullptr});
    }
    if (sweep.wants(*layer.weight)) addWeightGradient(sweep, *layer.weight, outGradient, sweep.narrow(input, rows));
    if (const auto& adapter = layer.weight->adapter)
      addAdapterGradients(sweep, *adapter, outGradient, sweep.narrow(input, rows));
  }

  // Gives the weight and bias their gradients, and the input its own, times `multiplier`.
  void backward(Sweep& sweep, const Tensor& outGradient, const Sweep::Target& inputGradient,
                const Tensor& multiplier = {}) const {
    toParameters(sweep, outGradient);
    if (inputGradient.out.data == nullptr) return;
    Matmul toInput;
    toInput.form = MatmulForm::InputGradient;
    toInput.a = outGradient.view();
    toInput.b = weight.view();
    toInput.out = inputGradient.out;
    toInput.multiplier = multiplier.view();
    toInput.residual = inputGradient.previous;
    sweep.device().run(toInput);
  }

  // A constant takes no gradient.
  void backward(Sweep& sweep, const Tensor& outGradient, const Node& from) const {
    backward(sweep, outGradient,
             from.id < 0 ? Sweep::Target{} : sweep.target(from, input.columns(), outGradient.type()));
  }
};

void applyEncoded(Device& device, const Tensor& input, const Linear& layer, const Tensor& out, Activation activation,
                  const Tensor& multiplier) {
  int first = 0;
  for (const EncodedRows& piece : layer.weight->encoded) {
    const auto own = [&](const Tensor& all) {
      return all ? sliceColumns(all.view(), first, piece.matrix.rows) : View();
    };
    const float* bias = layer.bias == nullptr ? nullptr : layer.bias->value().data<float>() + first;
    device.run(EncodedMatmul{input.view(), piece.matrix, own(out), bias, activation, own(multiplier)});
    first += piece.matrix.rows;
  }
}

Applied apply(const Pass& pass, const Var& input, const Linear& layer, const Tensor& out,
              Activation activation = Activation::None, const Tensor& slope = {}, const Tensor& multiplier = {}) {
  Applied applied{layer, input.rows, input.value, {}};
  if (!layer.weight->encoded.empty()) {
    applyEncoded(pass.device, input.value, layer, out, activation, multiplier);
    return applied;
  }
  const DType precision = input.value.type() == DType::F32 ? DType::F32 : pass.precision;
  Matmul product;
  if (pass.tape == nullptr) {
    product.form = MatmulForm::Packed;
    product.b = layer.weight->packed(precision);
  } else {
    applied.weight = layer.weight->valueAs(precision);
    product.b = applied.weight.view();
  }
  product.a = input.value.view();
  product.out = out.view();
  if (layer.bias != nullptr) product.bias = layer.bias->value().data<float>();
  product.activation = activation;
  product.slope = slope.view();
  product.multiplier = multiplier.view();
  pass.device.run(product);
  return applied;
}

Var resultOf(const Pass& pass, const Var& input, const Linear& layer) {
  return pass.result(input.rows, layer.weight->info().rows, input.value.type());
}

void dropInPlace(Device& device, const Tensor& tensor, const Dropout& dropout) {
  if (!tensor || dropout.rate == 0) return;
  GatherRows drop;
  drop.input = drop.out = tensor.view();
  drop.dropout = dropout;
  device.run(drop);
}

Tensor multiplied(Device& device, const Tensor& a, const Tensor& b) {
  Tensor product = device.matrixLike(a);
  device.run(GatherRows{a.view(), nullptr, nullptr, {}, {}, product.view(), b.view()});
  return product;
}

}  // namespace

Linear::Linear(Parameters& parameters, const std::string& name, int inputs, int outputs, bool biased, bool isNew)
    : weight(parameters.add({name + ".weight", ParameterKind::Matrix, outputs, inputs, isNew})),
      bias(biased ? parameters.add({name + ".bias", ParameterKind::Vector, 1, outputs, isNew}) : nullptr) {}

Var linear(const Pass& pass, const Var& input, const Linear& layer) {
  return linear(pass, input, layer, input.value.type());
}

Var linear(const Pass& pass, const Var& input, const Linear& layer, DType resultType) {
  Var out = pass.result(input.rows, layer.weight->info().rows, resultType);
  pass.record(
      out, [applied = apply(pass, input, layer, out.value), from = input.node()](Sweep& sweep, const Tensor& gradient) {
        const DType type = applied.input.type();
        applied.backward(sweep, gradient.type() == type ? gradient : sweep.device().gather(gradient, {}, type), from);
      });
  return out;
}

Var activated(const Pass& pass, const Var& input, const Linear& layer, Activation activation, const Var* gate) {
  Var out = resultOf(pass, input, layer);
  const Var factor = gate == nullptr ? Var() : *gate;
  if (pass.tape == nullptr) {
    apply(pass, input, layer, out.value, activation, {}, factor.value);
    return out;
  }
  // The gate's gradient needs the activation alone, so here the product is taken apart.
  const Tensor ungated = out.value;
  const Tensor slope = pass.device.matrixLike(ungated);
  const Applied applied = apply(pass, input, layer, ungated, activation, slope);
  if (gate != nullptr) out.value = multiplied(pass.device, ungated, factor.value);
  pass.record(out, [=, from = input.node()](Sweep& sweep, const Tensor& gradient) {
    const Tensor ownSlope = sweep.narrow(slope, from.rows);
    if (!factor.value) return applied.backward(sweep, multiplied(sweep.device(), gradient, ownSlope), from);
    const Tensor ownUngated = sweep.narrow(ungated, from.rows);
    const Tensor ownFactor = sweep.narrow(factor.value, from.rows);
    const Tensor factorGradient = sweep.device().matrixLike(gradient);
    const Tensor innerGradient = sweep.device().matrixLike(gradient);
    sweep.device().run(GateBackward{gradient.view(), ownUngated.view(), ownFactor.view(), ownSlope.view(),
                                    factorGradient.view(), innerGradient.view()});
    sweep.add(factor, factorGradient);
    applied.backward(sweep, innerGradient, from);
  });
  return out;
}

Var feedForward(const Pass& pass, const Var& input, const Linear& first, Activation activation, DropoutSite dropout,
                const Linear& second) {
  const Var hidden = resultOf(pass, input, first);
  const Tensor slope = pass.forBackward(hidden.value.rows(), hidden.value.columns(), hidden.value.type());
  const Applied up = apply(pass, input, first, hidden.value, activation, slope);
  dropInPlace(pass.device, hidden.value, dropout.on(*input.rows));
  dropInPlace(pass.device, slope, dropout.on(*input.rows));
  Var out = resultOf(pass, input, second);
  const Applied down = apply(pass, hidden, second, out.value);

  pass.record(out, [up, down, slope, from = input.node()](Sweep& sweep, const Tensor& gradient) {
    const Tensor hiddenGradient = sweep.device().matrix(gradient.rows(), slope.columns(), gradient.type());
    down.backward(sweep, gradient, {hiddenGradient.view(), {}}, sweep.narrow(slope, from.rows));
    up.backward(sweep, hiddenGradient, from);
  });
  return out;
}

}  // namespace skiplane
