// GateBackward, RowDots, Softmax, SoftmaxBackward and SmoothL1.
#include <algorithm>

#include "check/sizes.h"
#include "check/table.h"

namespace skiplane::check {
namespace {

void defineGate(Trial& trial, const Shape& shape) {
  const Operand* outGradient = trial.input("outGradient", shape);
  const Operand* activation = trial.input("activation", shape);
  const Operand* gate = trial.input("gate", shape);
  const Operand* slope = trial.input("slope", shape);
  Operand* gateGradient = trial.output("gateGradient", shape);
  Operand* inputGradient = trial.output("inputGradient", shape);
  gateGradient->expect(outGradient->values() * activation->values());
  inputGradient->expect(outGradient->values() * gate->values() * slope->values());
  trial.derivatives.push_back(
      {gateGradient, gate->values(), outGradient->values(), [=](const Matrix& x) { return activation->values() * x; }});
  // The activation is followed along its tangent.
  trial.derivatives.push_back(
      {inputGradient, Matrix(shape.rows, shape.columns), outGradient->values(),
       [=](const Matrix& x) { return (activation->values() + slope->values() * x) * gate->values(); }});

  trial.launch = [=](const Placement& device, Range) {
    device.run(GateBackward{device.view(outGradient), device.view(activation), device.view(gate), device.view(slope),
                            device.view(gateGradient), device.view(inputGradient)});
  };
}

void defineDots(Trial& trial, const Shape& shape) {
  const Operand* a = trial.input("a", shape);
  const Operand* b = trial.input("b", shape);
  Operand* dots = trial.output("dots", arrayOf(shape.rows));
  dots->expect(rowSums(a->values() * b->values()).transposed());
  trial.items = shape.rows;
  trial.launch = [=](const Placement& device, Range part) {
    device.run(RowDots{device.view(a, part), device.view(b, part), device.array<float>(dots, part.begin)});
  };
}

// Every other row would overflow unless its largest is taken off.
void defineSoftmax(Trial& trial, const Shape& shape) {
  const ElementRule draw = trial.uniform(-3, 3);
  const Operand* logits = trial.input("logits", shape, [&](int r, int c) { return draw(r, c) + r % 2 * 200; });
  Operand* out = trial.output("out", shape);
  out->expect(Softmax(logits->values()).probabilities);
  trial.items = shape.rows;
  trial.launch = [=](const Placement& device, Range part) {
    device.run(skiplane::Softmax{device.view(logits, part), device.view(out, part)});
  };
}

void defineSoftmaxBackward(Trial& trial, const Shape& shape) {
  const Matrix logits(shape.rows, shape.columns, trial.uniform(-3, 3));
  const Matrix forward = Softmax(logits).probabilities;
  const Operand* probabilities = trial.saved("probabilities", shape, forward);
  const Operand* outGradient = trial.input("outGradient", shape);
  Operand* logitGradient = trial.output("logitGradient", shape);
  const Matrix saved = probabilities->approximating(forward);
  const Matrix means = rowSums(saved * outGradient->values());
  logitGradient->expect(Matrix(shape.rows, shape.columns,
                               [&](int r, int c) { return saved(r, c) * (outGradient->at(r, c) - means(r, 0)); }));
  trial.derivatives.push_back(
      {logitGradient, logits, outGradient->values(), [](const Matrix& x) { return Softmax(x).probabilities; }});

  trial.launch = [=](const Placement& device, Range) {
    device.run(SoftmaxBackward{device.view(probabilities), device.view(outGradient), device.view(logitGradient)});
  };
}

// [1, rows]
Matrix smoothL1(const Matrix& values, const Matrix& targets) {
  const Matrix terms(values.rows(), values.columns(), [&](int r, int c) {
    const Estimate error = values(r, c) - targets(r, c);
    return std::abs(error.value) < 1 ? error * error * 0.5 : (error.value < 0 ? -error : error) - 0.5;
  });
  return rowSums(terms).transposed() * (Estimate(1) / values.columns());
}

void defineSmoothL1(Trial& trial, const Shape& shape) {
  const Operand* values = trial.input("values", shape, trial.uniform(-2, 2));
  const Operand* targets = trial.input("targets", shape);
  const Operand* weights = trial.input("weights", arrayOf(shape.rows), trial.uniform(0, 1));
  Operand* gradient = trial.output("gradient", shape);
  Operand* losses = trial.updated("losses", arrayOf(shape.rows));
  gradient->expect(Matrix(shape.rows, shape.columns, [&](int r, int c) {
    const Estimate error = Estimate(values->at(r, c)) - targets->at(r, c);
    return Estimate(std::clamp(error.value, -1.0, 1.0), error.error) * weights->at(0, r) / shape.columns;
  }));
  losses->expect(losses->values() + smoothL1(values->values(), targets->values()) * weights->values());
  trial.derivatives.push_back(
      {gradient, values->values(), weights->values(), [=](const Matrix& x) { return smoothL1(x, targets->values()); }});

  trial.items = shape.rows;
  trial.launch = [=](const Placement& device, Range part) {
    device.run(SmoothL1{device.view(values, part), device.view(targets, part), device.array<float>(weights, part.begin),
                        device.view(gradient, part), device.array<float>(losses, part.begin)});
  };
}

void addExtents(CaseList& cases, void (*define)(Trial&, const Shape&), DType type, Extent timed) {
  const auto add = [&](SizeClass size, Extent extent) {
    cases.add(size, nameOf(type) + " " + dimensions({extent.rows, extent.columns}), [=](Trial& trial) {
      define(trial, {extent.rows, extent.columns, type});
    });
  };
  for (const Extent extent : {Extent{0, 17}, {9, 1}, {1, 129}, {5, 64}, kOptionExtent}) add(SizeClass::Quick, extent);
  add(SizeClass::Full, {35, 1031});
  add(SizeClass::Timing, timed);
}

constexpr int kTimedTuningRows = kTimedDecoderRows[2];
constexpr Extent kTimedFeatures = {kTimedTuningRows, kTimedDecoders[0].width};
constexpr Extent kTimedShares = {16, kTimedPatches};

}  // namespace

void addGateBackwardCases(CaseList& cases) {
  for (const DType type : kStorageTypes)
    addExtents(cases, defineGate, type, {kTimedTuningRows, kTimedDecoders[0].feedForward});
}

void addRowDotsCases(CaseList& cases) {
  for (const DType type : kStorageTypes) addExtents(cases, defineDots, type, kTimedFeatures);
}

void addSoftmaxCases(CaseList& cases) { addExtents(cases, defineSoftmax, DType::F32, kTimedShares); }
void addSoftmaxBackwardCases(CaseList& cases) { addExtents(cases, defineSoftmaxBackward, DType::F32, kTimedShares); }
void addSmoothL1Cases(CaseList& cases) { addExtents(cases, defineSmoothL1, DType::F32, kTimedFeatures); }

}  // namespace skiplane::check
