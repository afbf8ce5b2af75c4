// RankMask and RankMaskBackward.
#include "check/arguments.h"
#include "check/contests.h"
#include "check/sizes.h"
#include "check/table.h"

namespace skiplane::check {
namespace {

// `rank` is a place over the count. Far below the ratio, the mask may be anything that small.
Estimate maskOf(double rank, double ratio, int count) {
  const Estimate excess = Estimate(count * (rank - ratio)).widenedByShare(kUlp);
  return excess.value < -85 ? Estimate(0, kUnderflow) : 1 / (1 + exponential(-excess));
}

void launchForward(Trial& trial, const SegmentList& segments, const Operand* scores, const Operand* ratios,
                   const Operand* places, const Operand* mask) {
  trial.items = segments.count();
  trial.launch = [=](const Placement& device, Range part) {
    device.run(RankMask{device.array<float>(scores), segments.on(device, part), device.array<float>(ratios, part.begin),
                        device.array<int32_t>(places), device.array<float>(mask)});
  };
}

void launchBackward(Trial& trial, const SegmentList& segments, const Operand* mask, const Operand* gradient,
                    const Operand* scoreGradient, const Operand* ratioGradient) {
  trial.items = segments.count();
  trial.launch = [=](const Placement& device, Range part) {
    device.run(RankMaskBackward{device.array<float>(mask), device.array<float>(gradient), segments.on(device, part),
                                device.array<float>(scoreGradient), device.array<float>(ratioGradient, part.begin)});
  };
}

void defineForward(Trial& trial, const std::vector<int>& lengths, Contest contest) {
  const SegmentList segments(trial, lengths);
  const Operand* scores = trial.input("scores", arrayOf(segments.totalRows()), contestants(trial, contest));
  const Operand* ratios = trial.input("ratios", arrayOf(segments.count()), trial.uniform(0, 1));
  Operand* places = trial.output("places", arrayOf(segments.totalRows(), DType::I32));
  Operand* mask = trial.output("mask", arrayOf(segments.totalRows()));
  const std::vector<double> all = rowOf(scores);
  for (int s = 0; s < segments.count(); ++s) {
    const Range rows = segments.rowsOf(s);
    int place = rows.size();
    for (const int row : bestFirst({all.begin() + rows.begin, all.begin() + rows.end})) {
      places->expect(0, rows.begin + row, place);
      mask->expect(0, rows.begin + row, maskOf(1.0 * place-- / rows.size(), ratios->at(0, s), rows.size()));
    }
  }
  launchForward(trial, segments, scores, ratios, places, mask);
}

void defineBackward(Trial& trial, const std::vector<int>& lengths) {
  const SegmentList segments(trial, lengths);
  const int total = segments.totalRows();
  const Matrix ratios(1, segments.count(), trial.uniform(0, 1));
  // Straight through the comparisons, a rank moves as its score does, less the segment's mean.
  const auto relax = [=](const Matrix& scoreShifts, const Matrix& movedRatios) {
    Matrix mask(1, total);
    for (int s = 0; s < segments.count(); ++s) {
      const Range rows = segments.rowsOf(s);
      const double mean = rowSums(scoreShifts.block({0, 1}, rows))(0, 0).value / rows.size();
      for (int r = rows.begin; r < rows.end; ++r) {
        const double rank = (r - rows.begin + 1.0) / rows.size() + scoreShifts(0, r).value - mean;
        mask(0, r) = maskOf(rank, movedRatios(0, s).value, rows.size());
      }
    }
    return mask;
  };
  const Matrix unmoved(1, total);
  const Matrix forward = relax(unmoved, ratios);
  const Operand* mask = trial.saved("mask", arrayOf(total), forward);
  const Operand* gradient = trial.input("gradient", arrayOf(total));
  Operand* scoreGradient = trial.output("scoreGradient", arrayOf(total));
  Operand* ratioGradient = trial.output("ratioGradient", arrayOf(segments.count()));

  const Matrix saved = mask->approximating(forward);
  for (int s = 0; s < segments.count(); ++s) {
    const Range rows = segments.rowsOf(s);
    const Matrix through(1, rows.size(), [&](int, int i) {
      return saved(0, rows.begin + i) * (1 - saved(0, rows.begin + i)) * rows.size() * gradient->at(0, rows.begin + i);
    });
    const Estimate sum = rowSums(through)(0, 0);
    for (int i = 0; i < rows.size(); ++i) scoreGradient->expect(0, rows.begin + i, through(0, i) - sum / rows.size());
    ratioGradient->expect(0, s, -sum);
  }
  trial.derivatives.push_back(
      {scoreGradient, unmoved, gradient->values(), [=](const Matrix& x) { return relax(x, ratios); }});
  trial.derivatives.push_back(
      {ratioGradient, ratios, gradient->values(), [=](const Matrix& x) { return relax(unmoved, x); }});
  launchBackward(trial, segments, mask, gradient, scoreGradient, ratioGradient);
}

// An example worked by hand, to five decimals.
constexpr double kWorkedError = 1e-5;
constexpr double kWorkedScores[] = {0.1, 0.4, 0.2, 0.3};
constexpr int kWorkedPlaces[] = {1, 4, 2, 3};
constexpr double kWorkedMask[] = {0.26894142, 0.88079708, 0.5, 0.73105858};
constexpr double kWorkedGradient[] = {0, 1, 0, 1};
constexpr double kWorkedScoreGradient[] = {-0.30161, 0.11837, -0.30161, 0.48484};
constexpr double kWorkedRatioGradient = -1.20642;

void defineWorkedForward(Trial& trial) {
  const SegmentList segments(trial, {4});
  const Operand* scores = trial.input("scores", arrayOf(4), [](int, int i) { return kWorkedScores[i]; });
  const Operand* ratios = trial.input("ratios", arrayOf(1), [](int, int) { return 0.5; });
  Operand* places = trial.output("places", arrayOf(4, DType::I32));
  Operand* mask = trial.output("mask", arrayOf(4));
  for (int i = 0; i < 4; ++i) {
    places->expect(0, i, kWorkedPlaces[i]);
    mask->expect(0, i,
                 {kWorkedMask[i], kWorkedMask[i] == 0.5 ? 0 : kWorkedError});  // a half must not pass the threshold
  }
  launchForward(trial, segments, scores, ratios, places, mask);
}

void defineWorkedBackward(Trial& trial) {
  const SegmentList segments(trial, {4});
  const Operand* mask = trial.input("mask", arrayOf(4), [](int, int i) { return kWorkedMask[i]; });
  const Operand* gradient = trial.input("gradient", arrayOf(4), [](int, int i) { return kWorkedGradient[i]; });
  Operand* scoreGradient = trial.output("scoreGradient", arrayOf(4));
  Operand* ratioGradient = trial.output("ratioGradient", arrayOf(1));
  for (int i = 0; i < 4; ++i) scoreGradient->expect(0, i, {kWorkedScoreGradient[i], kWorkedError});
  ratioGradient->expect(0, 0, {kWorkedRatioGradient, kWorkedError});
  launchBackward(trial, segments, mask, gradient, scoreGradient, ratioGradient);
}

template <class Define>
void addLengths(CaseList& cases, const Define& define) {
  const auto add = [&](SizeClass size, const std::vector<int>& lengths) {
    cases.addDense(size, describeLengths(lengths), [=](Trial& trial) { define(trial, lengths); });
  };
  add(SizeClass::Quick, {});
  add(SizeClass::Quick, {1, 17, 2, 33, 130});
  add(SizeClass::Full, {kTimedPatches, 1, 300, 1025});
  add(SizeClass::Timing, std::vector<int>(16, kTimedPatches));
}

}  // namespace

void addRankMaskCases(CaseList& cases) {
  cases.addDense(SizeClass::Quick, "worked", defineWorkedForward);
  addLengths(cases,
             [](Trial& trial, const std::vector<int>& lengths) { defineForward(trial, lengths, Contest::Distinct); });
  for (const Contest contest : kContests) {
    cases.addDense(SizeClass::Quick, "40,3" + nameOf(contest), [=](Trial& trial) {
      defineForward(trial, {40, 3}, contest);
    });
  }
}

void addRankMaskBackwardCases(CaseList& cases) {
  cases.addDense(SizeClass::Quick, "worked", defineWorkedBackward);
  addLengths(cases, defineBackward);
}

}  // namespace skiplane::check
