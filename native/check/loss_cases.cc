#include "check/arguments.h"
#include "check/sizes.h"
#include "check/table.h"

namespace skiplane::check {
namespace {

// [1, rows]
Matrix crossEntropy(const Matrix& logits, const std::vector<int>& labels) {
  const Softmax softmax(logits);
  return {1, logits.rows(), [&](int, int s) { return softmax.logSums(s, 0) - logits(s, labels[s]); }};
}

void define(Trial& trial, Extent extent, double reach) {
  const Shape shape = {extent.rows, extent.columns};
  const Operand* logits = trial.input("logits", shape, trial.uniform(-reach, reach));
  const std::vector<int> trueLabels = randomIntegers(trial, extent.rows, 0, extent.columns);
  const Operand* labels = trial.integers("labels", trueLabels);
  const ElementRule draw = trial.uniform(0, 1);
  const Operand* weights =
      trial.input("weights", arrayOf(extent.rows), [&](int, int s) { return s % 7 == 3 ? 0 : draw(0, s); });
  Operand* gradient = trial.output("gradient", shape);

  const Softmax softmax(logits->values());
  gradient->expect(Matrix(extent.rows, extent.columns, [&](int s, int c) {
    return (softmax.probabilities(s, c) - (c == trueLabels[s] ? 1 : 0)) * weights->at(0, s);
  }));
  trial.derivatives.push_back(
      {gradient, logits->values(), weights->values(), [=](const Matrix& x) { return crossEntropy(x, trueLabels); }});

  trial.launch = [=](const Placement& device, Range) {
    device.run(LossBackward{device.view(logits), device.array<int32_t>(labels), device.array<float>(weights),
                            device.view(gradient)});
  };
}

// [1, rows]
Matrix taughtLoss(const Matrix& logits, const Matrix& teacher, double temperature) {
  const Matrix error = logits + teacher * -1;
  if (logits.columns() == 1) return (error * error).transposed();
  const Matrix softened = logits * (1 / temperature);
  const Matrix target = Softmax(teacher * (1 / temperature)).probabilities;
  return (Softmax(softened).logSums + rowSums(target * softened) * -1).transposed() * temperature;
}

void defineTaught(Trial& trial, Extent extent, float temperature = 1) {
  const Shape shape = {extent.rows, extent.columns};
  const Operand* logits = trial.input("logits", shape, trial.uniform(-3, 3));
  const Operand* teacher = trial.input("teacher", shape, trial.uniform(-3, 3));
  const Operand* weights = trial.input("weights", arrayOf(extent.rows), trial.uniform(0, 1));
  Operand* gradient = trial.output("gradient", shape);

  const Softmax own(logits->values() * (Estimate(1) / temperature));
  const Softmax taught(teacher->values() * (Estimate(1) / temperature));
  gradient->expect(Matrix(extent.rows, extent.columns, [&](int s, int c) {
    const Estimate weight = weights->at(0, s);
    if (extent.columns == 1) return (Estimate(logits->at(s, 0)) - teacher->at(s, 0)) * 2 * weight;
    return own.probabilities(s, c) * weight - taught.probabilities(s, c) * weight;
  }));
  trial.derivatives.push_back({gradient, logits->values(), weights->values(),
                               [=](const Matrix& x) { return taughtLoss(x, teacher->values(), temperature); }});

  trial.launch = [=](const Placement& device, Range) {
    device.run(LossBackward{device.view(logits), nullptr, device.array<float>(weights), device.view(gradient),
                            device.view(teacher), temperature});
  };
}

// The teacher rules some classes out, as NEO-KD's does.
void defineLosses(Trial& trial, Extent extent, bool isTaught) {
  const Shape shape = {extent.rows, extent.columns};
  const Operand* logits = trial.input("logits", shape, trial.uniform(-3, 3));
  const ElementRule draw = trial.uniform(-3, 3);
  const auto isOut = [](int c) { return c % 3 == 1; };
  const Operand* teacher =
      isTaught ? trial.input("teacher", shape, [&](int s, int c) { return isOut(c) ? -1e30 : draw(s, c); }) : nullptr;
  const std::vector<int> trueLabels = randomIntegers(trial, extent.rows, 0, extent.columns);
  const Operand* labels = isTaught ? nullptr : trial.integers("labels", trueLabels);
  const Operand* weights = trial.input("weights", arrayOf(extent.rows), trial.uniform(0, 1));
  Operand* losses = trial.updated("losses", arrayOf(extent.rows));

  constexpr double kHidden = -1e4;  // its exponential is 0 in float64
  const auto taught = [&](int s, int c) { return isOut(c) ? kHidden : teacher->at(s, c); };
  const Matrix own = isTaught ? taughtLoss(logits->values(), Matrix(extent.rows, extent.columns, taught), 1)
                              : crossEntropy(logits->values(), trueLabels);
  losses->expect(losses->values() + own * weights->values());
  trial.launch = [=](const Placement& device, Range) {
    device.run(LossBackward{device.view(logits),
                            device.array<int32_t>(labels),
                            device.array<float>(weights),
                            {},
                            device.view(teacher),
                            1,
                            device.array<float>(losses)});
  };
}

// As a decoder's training has it: the gradient takes the logits' place, and the losses are wanted too.
void defineInPlace(Trial& trial, Extent extent, bool isTaught) {
  const Shape shape = {extent.rows, extent.columns};
  Operand* logits = trial.updated("logits", shape, trial.uniform(-9, 9));
  const Operand* teacher = isTaught ? trial.input("teacher", shape, trial.uniform(-9, 9)) : nullptr;
  const std::vector<int> trueLabels = randomIntegers(trial, extent.rows, 0, extent.columns);
  const Operand* labels = isTaught ? nullptr : trial.integers("labels", trueLabels);
  const Operand* weights = trial.input("weights", arrayOf(extent.rows), trial.uniform(0, 1));
  Operand* losses = trial.updated("losses", arrayOf(extent.rows));

  const Matrix given = logits->values();
  const Matrix own = Softmax(given).probabilities;
  const Matrix target =
      isTaught ? Softmax(teacher->values()).probabilities
               : Matrix(extent.rows, extent.columns, [&](int s, int c) { return c == trueLabels[s] ? 1 : 0; });
  logits->expect(Matrix(extent.rows, extent.columns, [&](int s, int c) {
    return own(s, c) * weights->at(0, s) - target(s, c) * weights->at(0, s);
  }));
  losses->expect(losses->values() +
                 (isTaught ? taughtLoss(given, teacher->values(), 1) : crossEntropy(given, trueLabels)) *
                     weights->values());
  trial.launch = [=](const Placement& device, Range) {
    device.run(LossBackward{device.view(logits), device.array<int32_t>(labels), device.array<float>(weights),
                            device.view(logits), device.view(teacher), 1, device.array<float>(losses)});
  };
}

}  // namespace

void addLossBackwardCases(CaseList& cases) {
  const auto add = [&](SizeClass size, Extent extent, bool large) {
    cases.add(size, dimensions({extent.rows, extent.columns}) + (large ? " large" : ""),
              [=](Trial& trial) { define(trial, extent, large ? 500 : 3); });
  };
  for (const Extent extent : kRaggedExtents) {
    add(SizeClass::Quick, extent, false);
    cases.add(SizeClass::Quick, dimensions({extent.rows, extent.columns}) + " teacher",
              [=](Trial& trial) { defineTaught(trial, extent); });
  }
  cases.add(SizeClass::Quick, "19x37 teacher softened", [](Trial& trial) { defineTaught(trial, kOptionExtent, 2.5); });
  cases.add(SizeClass::Quick, "33x1 teacher", [](Trial& trial) { defineTaught(trial, {33, 1}); });
  for (const Extent extent : {kOptionExtent, Extent{33, 1}, Extent{5, 200}}) {
    for (const bool isTaught : {false, true}) {
      cases.add(SizeClass::Quick, dimensions({extent.rows, extent.columns}) + (isTaught ? " teacher" : "") + " losses",
                [=](Trial& trial) { defineLosses(trial, extent, isTaught); });
    }
  }
  for (const bool isTaught : {false, true}) {
    const auto addInPlace = [&](SizeClass size, Extent extent) {
      cases.add(size, dimensions({extent.rows, extent.columns}) + (isTaught ? " teacher" : "") + " in-place",
                [=](Trial& trial) { defineInPlace(trial, extent, isTaught); });
    };
    addInPlace(SizeClass::Quick, kOptionExtent);
    addInPlace(SizeClass::Quick, {2, 2051});
    addInPlace(SizeClass::Full, {2, 50257});
  }
  add(SizeClass::Quick, {33, 2}, false);
  add(SizeClass::Quick, kOptionExtent, true);
  for (const Extent extent : kLargeExtents) add(SizeClass::Full, extent, false);
  add(SizeClass::Timing, {kBatchSequences, kTimedClasses}, false);
}

}  // namespace skiplane::check
