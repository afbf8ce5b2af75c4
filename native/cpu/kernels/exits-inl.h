// What a head's logits say: the exit decision, the rows that go on, and the gradient of the loss.

// Adds up term(first, lanes) along a row. It goes in runs, or a vocabulary's many small terms would be rounded away.
template <class Term>
SKIPLANE_INLINE float sumInRuns(int count, const Term& term) {
  constexpr int kRun = 128 * kLanes;
  Floats total{};
  for (int first = 0; first < count; first += kRun) {
    Floats sum{};
    forVectors(std::min(kRun, count - first),
               [&](int i, int lanes) { sum += keepFirst(lanes, term(first + i, lanes), 0); });
    total += sum;
  }
  return sumLanes(total)[0];
}

// The softmax denominator, relative to the largest logit.
SKIPLANE_INLINE float sumOfExponentials(const float* logits, int classes, float largest, float sharpness = 1) {
  return sumInRuns(
      classes, [&](int i, int lanes) { return exp(min(Floats{}, (load(logits + i, lanes) - largest) * sharpness)); });
}

// The two largest logits, and the lowest class that has the first.
struct Leaders {
  SKIPLANE_INLINE Leaders(const float* logits, int classes) : largest(logits[0]) {
    for (int i = 1; i < classes; ++i) {
      second = std::max(second, std::min(largest, logits[i]));
      if (logits[i] > largest) {
        largest = logits[i];
        label = i;
      }
    }
  }

  float largest;
  float second = -kInfinity;
  int label = 0;
};

SKIPLANE_FLATTEN void judgeRow(const JudgeExits& judge, int row) {
  const float* logits = matrixOf<float>(judge.logits).row(row);
  const Leaders leaders(logits, judge.logits.columns);
  const float sum = sumOfExponentials(logits, judge.logits.columns, leaders.largest);
  recordVerdict(judge, row, leaders.label, leaders.largest, leaders.second, sum);
}

void compute(HostBackend& host, const JudgeExits& judge) {
  host.forRows(judge.logits.rows, judge.logits.columns + 64, 0, [&](int first, int end, Scratch /*scratch*/) {
    for (int row = first; row < end; ++row) judgeRow(judge, row);
  });
}

void compute(HostBackend& host, const CombineExits& combine) {
  host.forRows(combine.logits.rows, 32 * combine.logits.columns, 0, [&](int first, int end, Scratch /*scratch*/) {
    for (int row = first; row < end; ++row) combineRow(Alone{}, combine, row);
  });
}

// Two words for each row: too little work to hand to other threads.
void compute(HostBackend& /*host*/, const CompactRows& compact) {
  int kept = 0;
  compact.keptOffsets[0] = 0;
  for (int segment = 0; segment < compact.segments.count; ++segment) {
    if (compact.verdicts[compact.sequences[segment]].leaves != 0) continue;
    const int from = compact.segments.offsets[segment];
    const int length = compact.segments.offsets[segment + 1] - from;
    const int to = compact.keptOffsets[kept];
    std::iota(compact.index + to, compact.index + to + length, from);
    std::copy_n(compact.rowKeys + from, length, compact.keptRowKeys + to);
    compact.keptSequences[kept++] = compact.sequences[segment];
    compact.keptOffsets[kept] = to + length;
  }
}

SKIPLANE_FLATTEN void describeRow(const DescribeExits& describe, int row) {
  const int classes = describe.logits.columns;
  const float* logits = matrixOf<float>(describe.logits).row(row);
  float* logShares = matrixOf<float>(describe.history).row(describe.sequences[row]) + (describe.layer - 1) * classes;
  const Leaders leaders(logits, classes);
  const float logSum = std::log(sumOfExponentials(logits, classes, leaders.largest));
  Floats entropy{};
  Floats divergence{};
  forVectors(classes, [&](int i, int lanes) {
    const Floats own = load(logits + i, lanes) - leaders.largest - logSum;
    store(logShares + i, classes == 1 ? splat(leaders.largest) : own, lanes);
    entropy -= keepFirst(lanes, exp(min(Floats{}, own)) * own, 0);
    if (describe.layer == 1) return;
    const Floats previous = load(logShares - classes + i, lanes);
    divergence += keepFirst(lanes, exp(min(Floats{}, previous)) * (previous - own), 0);
  });
  const HeadSummary summary{leaders.label, leaders.largest,      leaders.second,
                            logSum,        sumLanes(entropy)[0], sumLanes(divergence)[0]};
  recordDescription(describe, row, summary, 0, 1);
}

void compute(HostBackend& host, const DescribeExits& describe) {
  host.forRows(describe.logits.rows, describe.features.columns + 64, 0, [&](int first, int end, Scratch /*scratch*/) {
    for (int row = first; row < end; ++row) describeRow(describe, row);
  });
}

// Of sharpness * logits.
class RowSoftmax {
 public:
  SKIPLANE_INLINE RowSoftmax(const float* logits, int classes, float sharpness)
      : logits_(logits),
        sharpness_(sharpness),
        largest_(largestOf(logits, classes)[0]),
        sum_(sumOfExponentials(logits, classes, largest_, sharpness)) {}

  SKIPLANE_INLINE Floats exponents(int first, int lanes) const {
    return min(Floats{}, (load(logits_ + first, lanes) - largest_) * sharpness_);
  }
  SKIPLANE_INLINE Floats shares(int first, int lanes, float weight) const {
    return exp(exponents(first, lanes)) * (weight / sum_);
  }
  SKIPLANE_INLINE float logSum() const { return std::log(sum_); }

 private:
  const float* logits_;
  float sharpness_;
  float largest_;
  float sum_;
};

SKIPLANE_FLATTEN void lossRow(const LossBackward& loss, int row) {
  const float* logits = matrixOf<float>(loss.logits).row(row);
  float* gradient = loss.gradient.data == nullptr ? nullptr : matrixOf<float>(loss.gradient).row(row);
  const int classes = loss.logits.columns;
  const float weight = loss.weights[row];
  const int label = loss.labels == nullptr ? -1 : loss.labels[row];
  const float* teacher = label < 0 ? matrixOf<float>(loss.teacher).row(row) : logits;
  if (label < 0 && classes == 1) return recordSquaredError(loss, row);
  const RowSoftmax own(logits, classes, 1 / loss.temperature);
  const RowSoftmax taught = label < 0 ? RowSoftmax(teacher, classes, 1 / loss.temperature) : own;
  const float expected = sumInRuns(classes, [&](int i, int lanes) {
    const Floats exponents = own.exponents(i, lanes);  // before the gradient takes the logits' place
    const Floats target = label < 0                    ? taught.shares(i, lanes, -weight)
                          : laneNumbers() == label - i ? splat(-weight)
                                                       : Floats{};
    if (gradient != nullptr) store(gradient + i, own.shares(i, lanes, weight) + target, lanes);
    return target * exponents;
  });
  if (loss.losses != nullptr) loss.losses[row] += weight * own.logSum() + expected;
}

void compute(HostBackend& host, const LossBackward& loss) {
  host.forRows(loss.logits.rows, loss.logits.columns, 0, [&](int first, int end, Scratch /*scratch*/) {
    for (int row = first; row < end; ++row) lossRow(loss, row);
  });
}
