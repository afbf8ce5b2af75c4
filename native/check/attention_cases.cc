// Attention, AttentionBackward and AttentionInfluence.
#include <algorithm>

#include "check/arguments.h"
#include "check/sizes.h"
#include "check/table.h"

namespace skiplane::check {
namespace {

enum Option : unsigned {
  kDropout = 1,
  kLogSums = 2,  // forward only
  kSharp = 4,    // scores whose exponentials overflow unless the largest is taken off
  kGlobalFirst = 8,
  kCausal = 16,  // ranges, of `window` keys at most unless that is 0
  kBlocks = 32,  // and they end at multiples of kBlockKeys, as where a picture's rows see each other
};

constexpr int kBlockKeys = 20;

struct Spec {
  DType type;
  int heads;
  int headWidth;
  std::vector<int> keyLengths;
  std::vector<int> queryLengths;
  unsigned options;
  int window = 0;
  int group = 1;  // heads to a key head

  bool has(Option option) const { return (options & option) != 0; }
};

// [query rows, 2]. Fewer queries than keys are spread over them, which may leave keys that none sees.
std::vector<int> causalRanges(const Spec& spec) {
  std::vector<int> ranges;
  for (size_t segment = 0; segment < spec.keyLengths.size(); ++segment) {
    const int keys = spec.keyLengths[segment];
    for (int query = 0; query < spec.queryLengths[segment]; ++query) {
      const int end = query * keys / spec.queryLengths[segment] + 1;
      ranges.push_back(spec.window > 0 ? std::max(0, end - spec.window) : 0);
      ranges.push_back(spec.has(kBlocks) ? std::min(keys, roundUp(end, kBlockKeys)) : end);
    }
  }
  return ranges;
}

// One head of one segment.
struct Head {
  int index;
  Range queryRows;
  Range keyRows;
  Range columns;
  Range keyColumns;
};

struct Projections {
  Matrix queries;
  Matrix keys;
  Matrix values;
};

struct HeadWeights {
  Softmax softmax;
  Matrix factors;  // the dropout's
  Matrix weights;  // what multiplies the values
};

// The inputs that both directions read, and the forward reference.
class Setting {
 public:
  Setting(Trial& trial, const Spec& spec)
      : spec_(spec),
        querySegments_(trial, spec.queryLengths),
        keySegments_(trial, spec.keyLengths),
        mask_(trial, querySegments_.totalRows(), spec.has(kDropout)),
        scale_((spec.has(kSharp) ? 60.0F : 1.0F) / std::sqrt(static_cast<float>(spec.headWidth))),
        queries_(trial.input("queries", queryShape(), trial.uniform(-2, 2))),
        keys_(trial.input("keys", keyShape(), trial.uniform(-2, 2))),
        values_(trial.input("values", keyShape())),
        ranges_(spec.has(kCausal) ? trial.integers("ranges", causalRanges(spec)) : nullptr) {}

  Shape queryShape() const { return {querySegments_.totalRows(), spec_.heads * spec_.headWidth, spec_.type}; }
  Shape keyShape() const { return {keySegments_.totalRows(), spec_.heads / spec_.group * spec_.headWidth, spec_.type}; }
  Shape logSumShape() const { return {querySegments_.totalRows(), spec_.heads, DType::F32, true}; }
  int segmentCount() const { return keySegments_.count(); }
  int headCount() const { return segmentCount() * spec_.heads; }
  float scale() const { return scale_; }
  Projections projections() const { return {queries_->values(), keys_->values(), values_->values()}; }

  // Of one product over every head.
  double productOperations() const {
    double pairs = 0;
    for (int s = 0; s < segmentCount(); ++s) {
      for (int q = querySegments_.rowsOf(s).begin; q < querySegments_.rowsOf(s).end; ++q) {
        pairs += ranges_ == nullptr ? spec_.keyLengths[s] : ranges_->at(0, 2 * q + 1) - ranges_->at(0, 2 * q);
      }
    }
    return 2 * pairs * spec_.heads * spec_.headWidth;
  }

  Head head(int number) const {
    const int segment = number / spec_.heads;
    const int index = number % spec_.heads;
    const auto columnsOf = [&](int place) { return Range{place * spec_.headWidth, (place + 1) * spec_.headWidth}; };
    return {index, querySegments_.rowsOf(segment), keySegments_.rowsOf(segment), columnsOf(index),
            columnsOf(index / spec_.group)};
  }

  bool sees(const Head& head, int q, int k) const {
    const int row = head.queryRows.begin + q;
    if (ranges_ != nullptr) return k >= ranges_->at(0, 2 * row) && k < ranges_->at(0, 2 * row + 1);
    return spec_.window == 0 || std::abs(q - k) <= spec_.window || (spec_.has(kGlobalFirst) && (q == 0 || k == 0));
  }

  HeadWeights weigh(const Projections& in, const Head& head) const {
    const Matrix scores =
        rowProducts(in.queries.block(head.queryRows, head.columns), in.keys.block(head.keyRows, head.keyColumns));
    const Softmax softmax(Matrix(scores.rows(), scores.columns(), [&](int q, int k) {
      constexpr double kHidden = -1e4;  // its exponential is 0 in float64
      return sees(head, q, k) ? scores(q, k) * scale_ : kHidden;
    }));
    const int keyCount = head.keyRows.size();
    const Matrix factors = mask_.factors(head.queryRows, {head.index * keyCount, (head.index + 1) * keyCount});
    return {softmax, factors, storedAs(spec_.type, softmax.probabilities * factors)};
  }

  static Matrix mix(const Projections& in, const Head& head, const HeadWeights& weighed) {
    return rowProducts(weighed.weights, in.values.block(head.keyRows, head.keyColumns).transposed());
  }

  Matrix attend(const Projections& in, Matrix* logSums = nullptr) const {
    Matrix out(in.queries.rows(), in.queries.columns());
    for (int number = 0; number < headCount(); ++number) {
      const Head part = head(number);
      const HeadWeights weighed = weigh(in, part);
      out.setBlock(part.queryRows.begin, part.columns.begin, mix(in, part, weighed));
      if (logSums != nullptr) logSums->setBlock(part.queryRows.begin, part.index, weighed.softmax.logSums);
    }
    return out;
  }

  AttentionInputs on(const Placement& device, Range segments) const {
    return {device.view(queries_),
            device.view(keys_),
            device.view(values_),
            querySegments_.on(device, segments),
            keySegments_.on(device, segments),
            spec_.heads,
            scale_,
            mask_.on(device),
            ranges_ == nullptr ? spec_.window : 0,
            spec_.has(kGlobalFirst),
            device.array<int32_t>(ranges_)};
  }

 private:
  Spec spec_;
  SegmentList querySegments_;
  SegmentList keySegments_;
  DropoutMask mask_;
  float scale_;
  const Operand* queries_;
  const Operand* keys_;
  const Operand* values_;
  const Operand* ranges_;
};

void defineForward(Trial& trial, const Spec& spec) {
  const Setting setting(trial, spec);
  Operand* out = trial.output("out", setting.queryShape());
  Operand* logSums = spec.has(kLogSums) ? trial.output("logSums", setting.logSumShape()) : nullptr;
  const Projections in = setting.projections();
  for (const int number : trial.sample(setting.headCount())) {
    const Head head = setting.head(number);
    const HeadWeights weighed = setting.weigh(in, head);
    out->expect(Setting::mix(in, head, weighed), head.queryRows.begin, head.columns.begin);
    if (logSums != nullptr) logSums->expect(weighed.softmax.logSums, head.queryRows.begin, head.index);
  }

  trial.items = setting.segmentCount();
  trial.launch = [=](const Placement& device, Range segments) {
    device.run(Attention{setting.on(device, segments), device.view(out), device.array<float>(logSums)});
  };
  trial.operations = 2 * setting.productOperations();
  trial.precision = spec.type;
}

// A row's mean probability gradient follows from `out` or from the probabilities. The two are equal but round
// differently, and a back end may use either.
Matrix eitherWay(const Matrix& fromOut, const Matrix& fromProbabilities) {
  return {fromOut.rows(), 1, [&](int q, int) {
            return Estimate(fromOut(q, 0).value, std::fmax(fromOut(q, 0).error, fromProbabilities(q, 0).error));
          }};
}

void defineBackward(Trial& trial, const Spec& spec) {
  const Setting setting(trial, spec);
  const Projections in = setting.projections();
  Matrix forwardLogSums(in.queries.rows(), spec.heads);
  const Matrix forwardOut = setting.attend(in, &forwardLogSums);
  const Operand* out = trial.saved("out", setting.queryShape(), forwardOut);
  const Operand* logSums = trial.saved("logSums", setting.logSumShape(), forwardLogSums);
  const Operand* outGradient = trial.input("outGradient", setting.queryShape());
  Operand* queryGradient = trial.output("queryGradient", setting.queryShape());
  Operand* keyGradient = trial.output("keyGradient", setting.keyShape());
  Operand* valueGradient = trial.output("valueGradient", setting.keyShape());

  const Matrix savedOut = out->approximating(forwardOut);
  const Matrix upstream = outGradient->values();
  // Expects a head's query gradient, and adds its part to its key head's gradients.
  const auto differentiate = [&](const Head& head, Matrix& keySums, Matrix& valueSums) {
    const HeadWeights weighed = setting.weigh(in, head);
    const Matrix probabilities = storedAs(spec.type, weighed.softmax.probabilities);
    const Matrix gradient = upstream.block(head.queryRows, head.columns);
    const Matrix probabilityGradient =
        rowProducts(gradient, in.values.block(head.keyRows, head.keyColumns)) * weighed.factors;
    const Matrix means = eitherWay(rowSums(gradient * savedOut.block(head.queryRows, head.columns)),
                                   rowSums(weighed.softmax.probabilities * probabilityGradient));
    const Matrix scoreGradient(head.queryRows.size(), head.keyRows.size(), [&](int q, int k) {
      return storedAs(spec.type, probabilities(q, k) * (probabilityGradient(q, k) - means(q, 0)) * setting.scale());
    });
    queryGradient->expect(rowProducts(scoreGradient, in.keys.block(head.keyRows, head.keyColumns).transposed()),
                          head.queryRows.begin, head.columns.begin);
    const auto addToKeys = [&](const Matrix& weights, const Matrix& factors, Matrix& sums) {
      // Outside a range, a weight is exactly zero.
      const Matrix seen(weights.columns(), weights.rows(), [&](int k, int q) {
        return spec.has(kCausal) && !setting.sees(head, q, k) ? 0 : weights(q, k);
      });
      sums = sums + rowProducts(seen, factors.transposed());
    };
    addToKeys(scoreGradient, in.queries.block(head.queryRows, head.columns), keySums);
    addToKeys(weighed.weights, gradient, valueSums);
  };
  for (const int group : trial.sample(setting.headCount() / spec.group)) {
    const Head leader = setting.head(group * spec.group);
    Matrix keySums(leader.keyRows.size(), spec.headWidth);
    Matrix valueSums = keySums;
    for (int i = 0; i < spec.group; ++i) differentiate(setting.head(group * spec.group + i), keySums, valueSums);
    keyGradient->expect(keySums, leader.keyRows.begin, leader.keyColumns.begin);
    valueGradient->expect(valueSums, leader.keyRows.begin, leader.keyColumns.begin);
  }

  trial.launch = [=](const Placement& device, Range) {
    device.run(AttentionBackward{setting.on(device, {0, setting.segmentCount()}), device.view(out),
                                 device.array<float>(logSums), device.view(outGradient), device.view(queryGradient),
                                 device.view(keyGradient), device.view(valueGradient)});
  };
  trial.operations = 5 * setting.productOperations();  // the scores are computed again
  trial.precision = spec.type;

  const auto claim = [&](const Operand* gradient, Matrix Projections::*variable) {
    trial.derivatives.push_back({gradient, in.*variable, upstream, [=](const Matrix& value) {
                                   Projections moved = setting.projections();
                                   moved.*variable = value;
                                   return setting.attend(moved);
                                 }});
  };
  claim(queryGradient, &Projections::queries);
  claim(keyGradient, &Projections::keys);
  claim(valueGradient, &Projections::values);
}

// The saved results are arbitrary, as those of fewer keys would be, and some shares reach the cap.
void defineInfluence(Trial& trial, const Spec& spec) {
  const Setting setting(trial, spec);
  const Projections in = setting.projections();
  const Operand* out = trial.input("out", setting.queryShape());
  const Operand* logSums = trial.input("logSums", setting.logSumShape(), trial.uniform(0, 4));
  const Operand* outGradient = trial.input("outGradient", setting.queryShape());
  Operand* influence = trial.output("influence", arrayOf(in.keys.rows()));

  const Matrix upstream = outGradient->values();
  const Matrix saved = out->values();
  for (const int segment : trial.sample(setting.segmentCount())) {
    const Range keys = setting.head(segment * spec.heads).keyRows;
    std::vector<Sum> sums(keys.size());
    for (int index = 0; index < spec.heads; ++index) {
      const Head head = setting.head(segment * spec.heads + index);
      const Matrix gradient = upstream.block(head.queryRows, head.columns);
      const Matrix scores =
          rowProducts(in.queries.block(head.queryRows, head.columns), in.keys.block(keys, head.columns));
      const Matrix gains = rowProducts(gradient, in.values.block(keys, head.columns));
      const Matrix means = rowSums(gradient * saved.block(head.queryRows, head.columns));
      for (int q = 0; q < scores.rows(); ++q) {
        for (int k = 0; k < keys.size(); ++k) {
          const Estimate exponent = scores(q, k) * setting.scale() - logSums->at(head.queryRows.begin + q, index);
          sums[k].addProduct(exponential({std::fmin(exponent.value, 0), exponent.error}), gains(q, k) - means(q, 0));
        }
      }
    }
    for (int k = 0; k < keys.size(); ++k) influence->expect(0, keys.begin + k, sums[k].total());
  }

  trial.launch = [=](const Placement& device, Range) {
    device.run(AttentionInfluence{setting.on(device, {0, setting.segmentCount()}), device.view(out),
                                  device.array<float>(logSums), device.view(outGradient),
                                  device.array<float>(influence)});
  };
  trial.operations = 2 * setting.productOperations();
  trial.precision = spec.type;
}

using Direction = void (*)(Trial&, const Spec&);

void add(CaseList& cases, Direction define, SizeClass size, const Spec& spec) {
  std::string description = nameOf(spec.type) + " heads=" + dimensions({spec.heads, spec.headWidth}) +
                            " keys=" + describeLengths(spec.keyLengths);
  if (spec.queryLengths != spec.keyLengths) description += " queries=" + describeLengths(spec.queryLengths);
  if (spec.window > 0) description += " window=" + std::to_string(spec.window);
  if (spec.group > 1) description += " group=" + std::to_string(spec.group);
  cases.add(
      size,
      description + optionNames(spec.options, {"dropout", "log-sums", "sharp", "global-first", "causal", "blocks"}),
      [=](Trial& trial) { define(trial, spec); });
}

void addTimed(CaseList& cases, Direction define, DType type, unsigned options) {
  for (const ModelShape& model : kTimedModels) {
    for (const int length : kTimedSequenceLengths) {
      const std::vector<int> lengths(std::min(kBatchSequences, kBatchRows / length), length);
      add(cases, define, SizeClass::Timing, {type, model.heads, model.width / model.heads, lengths, lengths, options});
    }
  }
}

void addDirection(CaseList& cases, Direction define, DType type, unsigned options) {
  const std::vector<int> ragged = {1, 17, 2, 33, 15};
  const std::vector<int> longer = {300, 1, 129, 31, 64};
  const std::vector<int> many(40, 15);
  for (const int headWidth : {8, 26, 32, 64}) {
    add(cases, define, SizeClass::Quick, {type, 2, headWidth, ragged, ragged, options});
    add(cases, define, SizeClass::Quick, {type, 3, headWidth, {31, 1, 65}, {1, 1, 1}, options});
  }
  add(cases, define, SizeClass::Quick, {type, 1, 128, {65, 3}, {33, 3}, options});
  add(cases, define, SizeClass::Quick, {type, 2, 8, {}, {}, options});
  add(cases, define, SizeClass::Quick, {type, 1, 1, {1}, {1}, options});
  add(cases, define, SizeClass::Quick, {type, 3, 7, {5, 65, 1}, {33, 17, 4}, options});
  add(cases, define, SizeClass::Quick, {type, 1, 32, ragged, ragged, options | kSharp});
  add(cases, define, SizeClass::Full, {type, 2, 26, longer, longer, options});
  add(cases, define, SizeClass::Full, {type, 2, 80, {129, 31}, {129, 31}, options});
  add(cases, define, SizeClass::Full, {type, 1, 64, {257, 65}, {257, 65}, options});
  add(cases, define, SizeClass::Full, {type, 1, 32, {300, 7}, {70, 200}, options | kSharp});
  add(cases, define, SizeClass::Full, {type, 12, 32, longer, {1, 1, 1, 1, 1}, options});
  add(cases, define, SizeClass::Full, {type, 4, 32, many, many, options});
  for (const unsigned banded : {options, options | kGlobalFirst}) {
    add(cases, define, SizeClass::Quick, {type, 2, 8, ragged, ragged, banded, 1});
    add(cases, define, SizeClass::Quick, {type, 1, 32, {129, 1, 65}, {1, 1, 1}, banded, 4});
    add(cases, define, SizeClass::Quick, {type, 1, 8, {129}, {129}, banded, 5});
    add(cases, define, SizeClass::Full, {type, 2, 64, {230, 31}, {230, 31}, banded, 64});
  }
  add(cases, define, SizeClass::Quick, {type, 4, 8, {17, 3}, {17, 3}, options, 0, 2});
  add(cases, define, SizeClass::Quick, {type, 2, 8, {33}, {33}, options | kGlobalFirst, 3, 2});
  addTimed(cases, define, type, options);
}

void addCausal(CaseList& cases, Direction define, DType type, unsigned options) {
  const std::vector<int> ragged = {1, 33, 14};
  add(cases, define, SizeClass::Quick, {type, 4, 26, ragged, ragged, options, 0, 2});
  add(cases, define, SizeClass::Quick, {type, 1, 8, {130}, {130}, options, 37});
  add(cases, define, SizeClass::Quick, {type, 3, 32, {200, 5}, {3, 9}, options, 4, 3});
  add(cases, define, SizeClass::Quick, {type, 1, 64, {45}, {45}, options | kBlocks | kSharp});
  add(cases, define, SizeClass::Quick, {type, 2, 256, {19}, {19}, options, 0, 2});
  add(cases, define, SizeClass::Full, {type, 2, 32, {201, 97}, {201, 97}, options, 0, 2});
  add(cases, define, SizeClass::Full, {type, 1, 16, {300}, {110}, options | kBlocks, 70});
  add(cases, define, SizeClass::Full, {type, 1, 136, {70, 2}, {70, 2}, options});
  const std::vector<int> timed(8, 200);
  for (const int headWidth : {32, 64})
    add(cases, define, SizeClass::Timing, {type, 3, headWidth, timed, timed, options, 0, 3});
}

}  // namespace

void addAttentionCases(CaseList& cases) {
  for (const DType type : kStorageTypes) {
    addDirection(cases, defineForward, type, 0);
    addDirection(cases, defineForward, type, kDropout | kLogSums);
    addCausal(cases, defineForward, type, kCausal | kLogSums);
    for (const unsigned options : {kDropout, kLogSums}) {
      add(cases, defineForward, SizeClass::Quick, {type, 2, 32, {17, 31}, {17, 31}, options});
    }
  }
}

void addAttentionBackwardCases(CaseList& cases) {
  for (const DType type : kStorageTypes) {
    addDirection(cases, defineBackward, type, 0);
    addDirection(cases, defineBackward, type, kDropout);
    addCausal(cases, defineBackward, type, kCausal);
  }
}

void addAttentionInfluenceCases(CaseList& cases) {
  const std::vector<int> ragged = {1, 17, 2, 33, 15};
  const std::vector<int> timed(kBatchSequences, 50);
  for (const DType type : kStorageTypes) {
    for (const int headWidth : {7, 32, 64, 128})
      add(cases, defineInfluence, SizeClass::Quick, {type, 2, headWidth, ragged, ragged, 0});
    add(cases, defineInfluence, SizeClass::Quick, {type, 3, 8, {31, 1, 65}, {1, 1, 1}, 0});
    add(cases, defineInfluence, SizeClass::Quick, {type, 2, 8, {}, {}, 0});
    add(cases, defineInfluence, SizeClass::Full, {type, 2, 26, {200, 1, 129}, {200, 1, 129}, 0});
    add(cases, defineInfluence, SizeClass::Timing,
        {type, kMiniLm.heads, kMiniLm.width / kMiniLm.heads, timed, timed, 0});
  }
}

}  // namespace skiplane::check
