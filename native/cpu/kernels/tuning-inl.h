// The small kernels of a decoder's training.

template <class T>
SKIPLANE_FLATTEN void ungateRows(const GateBackward gate, int first, int end) {
  for (int row = first; row < end; ++row) {
    forVectors<2 * kLanes>(gate.outGradient.columns, [&](int i, int lanes) {
      const auto place = [&](const View& view) { return matrixOf<T>(view).row(row) + i; };
      const auto read = [&](const View& view) { return loadPair(place(view), lanes); };
      const FloatPair gradient = read(gate.outGradient);
      const FloatPair ofGate = gradient * read(gate.activation);
      const FloatPair ofInput = gradient * read(gate.gate) * read(gate.slope);
      storePair(place(gate.gateGradient), ofGate, lanes);
      storePair(place(gate.inputGradient), ofInput, lanes);
    });
  }
}

void compute(HostBackend& host, const GateBackward& gate) {
  withType(gate.outGradient.type, [&](auto element) {
    host.forRows(gate.outGradient.rows, gate.outGradient.columns, 0,
                 [&](int first, int end, Scratch /*scratch*/) { ungateRows<decltype(element)>(gate, first, end); });
  });
}

template <class T>
SKIPLANE_FLATTEN void dotRows(const RowDots dots, int first, int end) {
  for (int row = first; row < end; ++row) {
    dots.dots[row] = dot(matrixOf<T>(dots.a).row(row), matrixOf<T>(dots.b).row(row), dots.a.columns);
  }
}

void compute(HostBackend& host, const RowDots& dots) {
  withType(dots.a.type, [&](auto element) {
    host.forRows(dots.a.rows, dots.a.columns, 0,
                 [&](int first, int end, Scratch /*scratch*/) { dotRows<decltype(element)>(dots, first, end); });
  });
}

// Calls body(row) in parallel on the rows of a view.
template <class Body>
void forEachRow(HostBackend& host, const View& view, const Body& body) {
  host.forRows(view.rows, view.columns, 0, [&](int first, int end, Scratch /*scratch*/) {
    for (int row = first; row < end; ++row) body(row);
  });
}

SKIPLANE_FLATTEN void softmaxRow(const Softmax& softmax, int row) {
  const RowSoftmax own(floatRow(softmax.logits, row), softmax.logits.columns, 1);
  float* out = floatRow(softmax.out, row);
  forVectors(softmax.logits.columns, [&](int i, int lanes) { store(out + i, own.shares(i, lanes, 1), lanes); });
}

void compute(HostBackend& host, const Softmax& softmax) {
  forEachRow(host, softmax.logits, [&](int row) { softmaxRow(softmax, row); });
}

SKIPLANE_FLATTEN void softmaxRowBackward(const SoftmaxBackward& backward, int row) {
  const float* shares = floatRow(backward.probabilities, row);
  const float* gradient = floatRow(backward.outGradient, row);
  float* out = floatRow(backward.logitGradient, row);
  const float expected = dot(shares, gradient, backward.probabilities.columns);
  forVectors(backward.probabilities.columns, [&](int i, int lanes) {
    store(out + i, load(shares + i, lanes) * (load(gradient + i, lanes) - expected), lanes);
  });
}

void compute(HostBackend& host, const SoftmaxBackward& backward) {
  forEachRow(host, backward.probabilities, [&](int row) { softmaxRowBackward(backward, row); });
}

SKIPLANE_FLATTEN void smoothL1Row(const SmoothL1& loss, int row) {
  const float* values = floatRow(loss.values, row);
  const float* targets = floatRow(loss.targets, row);
  float* gradient = floatRow(loss.gradient, row);
  const float weight = loss.weights[row] / static_cast<float>(loss.values.columns);
  Floats sum{};
  forVectors(loss.values.columns, [&](int i, int lanes) {
    const Floats error = load(values + i, lanes) - load(targets + i, lanes);
    const Floats slope = min(splat(1.F), max(splat(-1.F), error));
    sum = fma(slope, fnma(slope, splat(0.5F), error), sum);
    store(gradient + i, slope * weight, lanes);
  });
  loss.losses[row] += weight * sumLanes(sum)[0];
}

void compute(HostBackend& host, const SmoothL1& loss) {
  forEachRow(host, loss.values, [&](int row) { smoothL1Row(loss, row); });
}

// `ranks` has room for the segment.
void rankSegment(const RankMask& rank, int segment, Rank* ranks) {
  const int first = rank.segments.offsets[segment];
  const int count = rank.segments.offsets[segment + 1] - first;
  for (int i = 0; i < count; ++i) ranks[i] = rankOfScore(rank.scores[first + i], i);
  std::sort(ranks, ranks + count);
  for (int i = 0; i < count; ++i) recordPlace(rank, segment, first + indexOf(ranks[i]), i + 1);
}

void compute(HostBackend& host, const RankMask& rank) {
  const int longest = rank.segments.longest;
  host.forRows(rank.segments.count, 64 * longest, Scratch::bytesFor<Rank>(longest),
               [&](int first, int end, Scratch scratch) {
                 auto* ranks = scratch.take<Rank>(longest);
                 for (int segment = first; segment < end; ++segment) rankSegment(rank, segment, ranks);
               });
}

void compute(HostBackend& host, const RankMaskBackward& backward) {
  forSegments(host, backward.segments, 8, [&](int segment) { unmaskSegment<Alone>(backward, segment); });
}
