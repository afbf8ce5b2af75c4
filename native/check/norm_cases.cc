// Norm and NormBackward.
#include "check/arguments.h"
#include "check/sizes.h"
#include "check/table.h"

namespace skiplane::check {
namespace {

enum Option : unsigned {
  kResidual = 1,
  kInputDropout = 2,
  kOutputDropout = 4,
  kSaved = 8,        // forward only: keeps `normalized` and `scales`
  kAccumulate = 16,  // backward only
  kOffset = 32,      // a mean far above the deviation, which cancels a variance taken in one pass
  kFaint = 64,       // a variance below epsilon
  kUnbiased = 128,
  kUncentred = 256,
};

constexpr float kEpsilon = 1e-5F;

struct NormInputs {
  Matrix input;
  Matrix residual;
  Matrix gain;  // [1, columns]
  Matrix bias;
  Matrix inputFactors;
  Matrix outputFactors;
  bool centres = true;
};

struct NormResults {
  Matrix normalized;
  Matrix scales;  // [1, rows]
  Matrix out;
};

Matrix rowMeans(const Matrix& matrix) { return rowSums(matrix) * (Estimate(1) / matrix.columns()); }

NormResults normalize(const NormInputs& in) {
  const int rows = in.input.rows();
  const int columns = in.input.columns();
  const Matrix x = in.input * in.inputFactors + in.residual;
  const Matrix means = in.centres ? rowMeans(x) : Matrix(rows, 1);
  const Matrix centred(rows, columns, [&](int r, int c) { return x(r, c) - means(r, 0); });
  const Matrix variances = rowMeans(centred * centred);
  const Matrix scales(1, rows, [&](int, int r) { return 1 / squareRoot(variances(r, 0) + kEpsilon); });
  const Matrix normalized(rows, columns, [&](int r, int c) { return centred(r, c) * scales(0, r); });
  const Matrix affine(rows, columns, [&](int r, int c) { return normalized(r, c) * in.gain(0, c) + in.bias(0, c); });
  return {normalized, scales, affine * in.outputFactors};
}

// The gradient of x, from that of `normalized`.
Matrix sumGradient(const Matrix& gradient, const Matrix& normalized, const Matrix& scales, bool centres) {
  const Matrix means = centres ? rowMeans(gradient) : Matrix(gradient.rows(), 1);
  const Matrix projections = rowMeans(gradient * normalized);
  return {gradient.rows(), gradient.columns(), [&](int r, int c) {
            return (gradient(r, c) - means(r, 0) - normalized(r, c) * projections(r, 0)) * scales(0, r);
          }};
}

// What both directions start from.
struct Setting {
  Setting(Trial& trial, const Shape& shape, unsigned options)
      : options(options),
        inputMask(trial, shape.rows, has(kInputDropout)),
        outputMask(trial, shape.rows, has(kOutputDropout)),
        gain(trial.input("gain", arrayOf(shape.columns), trial.uniform(0.5, 2))),
        inputFactors(inputMask.factors({0, shape.rows}, {0, shape.columns})),
        outputFactors(outputMask.factors({0, shape.rows}, {0, shape.columns})) {}

  bool has(Option option) const { return (options & option) != 0; }

  unsigned options;
  DropoutMask inputMask;
  DropoutMask outputMask;
  const Operand* gain;
  Matrix inputFactors;
  Matrix outputFactors;
};

void defineForward(Trial& trial, const Shape& shape, unsigned options) {
  const Setting setting(trial, shape, options);
  const double centre = setting.has(kOffset) ? 300 : 0;
  const double reach = setting.has(kFaint) ? 1e-3 : 2;
  const Operand* input = trial.input("input", shape, trial.uniform(centre - reach, centre + reach));
  const Operand* residual = setting.has(kResidual) ? trial.input("residual", shape) : nullptr;
  const Operand* bias = setting.has(kUnbiased) ? nullptr : trial.input("bias", arrayOf(shape.columns));
  Operand* out = trial.output("out", shape);
  Operand* normalized = setting.has(kSaved) ? trial.output("normalized", shape) : nullptr;
  Operand* scales = setting.has(kSaved) ? trial.output("scales", arrayOf(shape.rows)) : nullptr;

  const NormResults results = normalize({input->values(), valuesOr(residual, shape.rows, shape.columns, 0),
                                         setting.gain->values(), valuesOr(bias, 1, shape.columns, 0),
                                         setting.inputFactors, setting.outputFactors, !setting.has(kUncentred)});
  out->expect(results.out);
  if (setting.has(kSaved)) {
    normalized->expect(results.normalized);
    scales->expect(results.scales);
  }

  trial.items = shape.rows;
  trial.launch = [=](const Placement& device, Range part) {
    device.run(Norm{device.view(input, part), setting.inputMask.on(device, part.begin), device.view(residual, part),
                    device.array<float>(setting.gain), device.array<float>(bias), kEpsilon,
                    setting.outputMask.on(device, part.begin), device.view(out, part), device.view(normalized, part),
                    device.array<float>(scales, part.begin), !setting.has(kUncentred)});
  };
}

void defineBackward(Trial& trial, const Shape& shape, unsigned options) {
  const Setting setting(trial, shape, options);
  const bool accumulate = setting.has(kAccumulate);
  const NormInputs in = {Matrix(shape.rows, shape.columns, trial.uniform(-2, 2)),
                         Matrix(shape.rows, shape.columns, trial.uniform()),
                         setting.gain->values(),
                         Matrix(1, shape.columns, trial.uniform()),
                         setting.inputFactors,
                         setting.outputFactors,
                         !setting.has(kUncentred)};
  const NormResults forward = normalize(in);
  const Operand* outGradient = trial.input("outGradient", shape);
  const Operand* normalized = trial.saved("normalized", shape, forward.normalized);
  const Operand* scales = trial.saved("scales", arrayOf(shape.rows), forward.scales);
  const Shape row = arrayOf(shape.columns);
  Operand* inputGradient = trial.output("inputGradient", shape);
  Operand* residualGradient = setting.has(kResidual) ? trial.output("residualGradient", shape) : nullptr;
  Operand* gainGradient = accumulate ? trial.updated("gainGradient", row) : trial.output("gainGradient", row);
  Operand* biasGradient = setting.has(kUnbiased) ? nullptr
                          : accumulate           ? trial.updated("biasGradient", row)
                                                 : trial.output("biasGradient", row);

  const Matrix savedNormalized = normalized->approximating(forward.normalized);
  const Matrix affineGradient = outGradient->values() * in.outputFactors;
  const Matrix normalizedGradient(shape.rows, shape.columns,
                                  [&](int r, int c) { return affineGradient(r, c) * in.gain(0, c); });
  const Matrix xGradient =
      sumGradient(normalizedGradient, savedNormalized, scales->approximating(forward.scales), in.centres);
  inputGradient->expect(xGradient * in.inputFactors);
  if (residualGradient != nullptr) residualGradient->expect(xGradient);
  gainGradient->expect(columnSums(affineGradient * savedNormalized, accumulate ? gainGradient->values() : Matrix()));
  if (biasGradient != nullptr)
    biasGradient->expect(columnSums(affineGradient, accumulate ? biasGradient->values() : Matrix()));

  trial.launch = [=](const Placement& device, Range) {
    device.run(NormBackward{device.view(outGradient), device.view(normalized), device.array<float>(scales),
                            device.array<float>(setting.gain), setting.inputMask.on(device),
                            setting.outputMask.on(device), device.view(inputGradient), device.view(residualGradient),
                            device.array<float>(gainGradient), device.array<float>(biasGradient), accumulate,
                            !setting.has(kUncentred)});
  };

  const auto shared = std::make_shared<NormInputs>(in);
  const auto claim = [&](const Operand* gradient, Matrix NormInputs::*variable) {
    trial.derivatives.push_back({gradient, in.*variable, outGradient->values(), [=](const Matrix& value) {
                                   NormInputs moved = *shared;
                                   moved.*variable = value;
                                   return normalize(moved).out;
                                 }});
  };
  claim(inputGradient, &NormInputs::input);
  if (residualGradient != nullptr) claim(residualGradient, &NormInputs::residual);
  if (accumulate) return;
  claim(gainGradient, &NormInputs::gain);
  if (biasGradient != nullptr) claim(biasGradient, &NormInputs::bias);
}

using Direction = void (*)(Trial&, const Shape&, unsigned);

void add(CaseList& cases, Direction define, SizeClass size, DType type, Extent extent, unsigned options) {
  cases.add(size,
            nameOf(type) + " " + dimensions({extent.rows, extent.columns}) +
                optionNames(options, {"residual", "input-dropout", "output-dropout", "saved", "accumulate", "offset",
                                      "faint", "unbiased", "uncentred"}),
            [=](Trial& trial) {
              define(trial, {extent.rows, extent.columns, type}, options);
            });
}

void addDirection(CaseList& cases, Direction define, DType type, Option ownOption) {
  constexpr unsigned kShared = kResidual | kInputDropout | kOutputDropout;
  for (const Extent extent : kRaggedExtents) {
    add(cases, define, SizeClass::Quick, type, extent, 0);
    add(cases, define, SizeClass::Quick, type, extent, kShared | ownOption);
  }
  for (unsigned options = 0; options <= kShared; ++options) {
    add(cases, define, SizeClass::Quick, type, kOptionExtent, options);
    add(cases, define, SizeClass::Quick, type, kOptionExtent, options | ownOption);
  }
  for (const Extent extent : kLargeExtents) add(cases, define, SizeClass::Full, type, extent, kShared | ownOption);
  add(cases, define, SizeClass::Quick, type, kOptionExtent, kUnbiased);
  add(cases, define, SizeClass::Quick, type, kOptionExtent, kUncentred | kUnbiased);
  add(cases, define, SizeClass::Quick, type, {3, 577}, kUncentred | kUnbiased | kResidual | ownOption);
  add(cases, define, SizeClass::Quick, type, {2, 513}, kShared | ownOption);
  add(cases, define, SizeClass::Full, type, {3, 4097}, kShared | ownOption);
}

}  // namespace

void addNormCases(CaseList& cases) {
  for (const DType type : kStorageTypes) {
    addDirection(cases, defineForward, type, kSaved);
    add(cases, defineForward, SizeClass::Quick, type, kOptionExtent, kSaved | kOffset);
    add(cases, defineForward, SizeClass::Quick, type, kOptionExtent, kSaved | kFaint);
    add(cases, defineForward, SizeClass::Quick, type, kOptionExtent, kUncentred | kUnbiased | kOffset);
    add(cases, defineForward, SizeClass::Quick, type, {2, 577}, kUncentred | kUnbiased | kResidual);
    for (const ModelShape& model : kTimedModels) {
      for (const int rows : kTimedRows) {
        add(cases, defineForward, SizeClass::Timing, type, {rows, model.width}, kResidual);
        add(cases, defineForward, SizeClass::Timing, type, {rows, model.width}, kResidual | kInputDropout | kSaved);
      }
    }
  }
}

void addNormBackwardCases(CaseList& cases) {
  for (const DType type : kStorageTypes) {
    addDirection(cases, defineBackward, type, kAccumulate);
    for (const ModelShape& model : kTimedModels) {
      for (const int rows : kTimedRows) {
        add(cases, defineBackward, SizeClass::Timing, type, {rows, model.width}, kResidual | kInputDropout);
      }
    }
  }
}

}  // namespace skiplane::check
