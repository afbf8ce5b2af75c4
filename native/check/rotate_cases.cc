#include "check/arguments.h"
#include "check/sizes.h"
#include "check/table.h"

namespace skiplane::check {
namespace {

constexpr int kPositions = 40;
constexpr float kEpsilon = 1e-2F;  // large enough to show

struct Head {
  int width;
  int turned;  // its first columns
  bool hasGain = false;
};

Matrix normalizeHeads(const Matrix& values, const Matrix& gain) {
  const int width = gain.columns();
  Matrix out(values.rows(), values.columns());
  for (int first = 0; first < values.columns(); first += width) {
    const Matrix head = values.block({0, values.rows()}, {first, first + width});
    const Matrix squares = rowSums(head * head);
    out.setBlock(0, first, {head.rows(), width, [&](int r, int c) {
                              return head(r, c) / squareRoot(squares(r, 0) / width + kEpsilon) * gain(0, c);
                            }});
  }
  return out;
}

Matrix rotate(const Matrix& values, const Matrix& turns, const std::vector<int>& positions, int width, bool back) {
  const int half = turns.columns() / 2;
  return {values.rows(), values.columns(), [&](int r, int c) {
            if (c % width >= 2 * half) return values(r, c);
            const bool isLow = c % width < half;
            const int pair = c % width % half;
            const Estimate partner = values(r, isLow ? c + half : c - half) * turns(positions[r], half + pair);
            return values(r, c) * turns(positions[r], pair) + (isLow == back ? partner : -partner);
          }};
}

void define(Trial& trial, const Shape& shape, Head head, bool back) {
  const int half = head.turned / 2;
  const ElementRule angle = trial.uniform(-4, 4);
  const Operand* turns = trial.input("turns", {kPositions, head.turned}, [&](int r, int c) {
    return c < half ? std::cos(angle(r, c).value) : std::sin(angle(r, c - half).value);
  });
  const std::vector<int> places = randomIntegers(trial, shape.rows, 0, kPositions);
  const Operand* positions = trial.integers("positions", places);
  Operand* values = trial.updated("values", shape);
  const Operand* gain = head.hasGain ? trial.input("gain", arrayOf(head.width), trial.uniform(0.5, 2)) : nullptr;
  const Matrix scaled = gain != nullptr ? normalizeHeads(values->values(), gain->values()) : values->values();
  values->expect(rotate(scaled, turns->values(), places, head.width, back));
  if (back) {
    trial.derivatives.push_back(
        {values, Matrix(shape.rows, shape.columns, trial.uniform()), values->values(),
         [=](const Matrix& x) { return rotate(x, turns->values(), places, head.width, false); }});
  }

  trial.items = shape.rows;
  trial.launch = [=](const Placement& device, Range part) {
    device.run(Rotate{device.view(values, part), device.array<int32_t>(positions, part.begin), device.view(turns), back,
                      head.turned == head.width ? 0 : head.width, device.array<float>(gain), kEpsilon});
  };
}

}  // namespace

void addRotateCases(CaseList& cases) {
  for (const DType type : kStorageTypes) {
    const auto add = [&](SizeClass size, int rows, int heads, int headWidth, bool back) {
      cases.add(size, nameOf(type) + " " + dimensions({rows, heads, headWidth}) + (back ? " back" : ""),
                [=](Trial& trial) {
                  define(trial, {rows, heads * headWidth, type}, {headWidth, headWidth}, back);
                });
    };
    for (const bool back : {false, true}) {
      add(SizeClass::Quick, 0, 2, 8, back);
      add(SizeClass::Quick, 1, 1, 2, back);
      add(SizeClass::Quick, 31, 3, 14, back);
      add(SizeClass::Quick, 33, 5, 66, back);
      add(SizeClass::Full, 300, 12, 64, back);
    }
    cases.add(SizeClass::Quick, nameOf(type) + " 5x3x80 turning 20 back", [=](Trial& trial) {
      define(trial, {5, 3 * 80, type}, {80, 20}, true);
    });
    add(SizeClass::Timing, kBatchRows, 12, 64, false);
  }
  for (const Head head :
       {Head{14, 6}, Head{7, 2, true}, Head{64, 64, true}, Head{80, 20, true}, Head{256, 256, true}}) {
    cases.add(SizeClass::Quick,
              "f32 " + dimensions({5, 3, head.width}) + " turning " + std::to_string(head.turned) +
                  (head.hasGain ? " gain" : ""),
              [=](Trial& trial) {
                define(trial, {5, 3 * head.width}, head, false);
              });
  }
}

}  // namespace skiplane::check
