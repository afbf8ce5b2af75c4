// LayerNorm and RMSNorm, fused with the dropout and the residual around it.

template <class T>
SKIPLANE_INLINE T* optionalRow(const View& view, int row) {
  return view.data == nullptr ? nullptr : matrixOf<T>(view).row(row);
}

// `sums` has room for a row, in whole pairs of vectors.
template <class T>
SKIPLANE_FLATTEN void normalizeRows(const Norm norm, int first, int end, float* sums) {
  const int columns = norm.out.columns;
  const float share = 1.F / static_cast<float>(columns);
  for (int row = first; row < end; ++row) {
    const T* input = matrixOf<T>(norm.input).row(row);
    const T* residual = optionalRow<T>(norm.residual, row);
    const RowDropout inputDropout(norm.inputDropout, row);
    FloatPair total{};
    forVectors<2 * kLanes>(columns, [&](int i, int lanes) {
      FloatPair x = loadPair(input + i, lanes);
      x = {inputDropout.apply(x.low, i), inputDropout.apply(x.high, i + kLanes)};
      if (residual != nullptr) {
        const FloatPair addend = loadPair(residual + i, lanes);
        x = {x.low + addend.low, x.high + addend.high};
      }
      storePair(sums + i, x, 2 * kLanes);
      total = {total.low + x.low, total.high + x.high};
    });
    const Floats mean = norm.centres ? sumLanes(total.low + total.high) * share : Floats{};

    FloatPair squares{};
    forVectors<2 * kLanes>(columns, [&](int i, int lanes) {
      const Floats low = keepFirst(clampLanes(lanes), load(sums + i) - mean, 0);
      const Floats high = keepFirst(clampLanes(lanes - kLanes), load(sums + i + kLanes) - mean, 0);
      squares = {fma(low, low, squares.low), fma(high, high, squares.high)};
    });
    const float scale = 1.F / std::sqrt(sumLanes(squares.low + squares.high)[0] * share + norm.epsilon);

    T* out = matrixOf<T>(norm.out).row(row);
    T* normalized = optionalRow<T>(norm.normalized, row);
    if (normalized != nullptr) norm.scales[row] = scale;
    const RowDropout outputDropout(norm.outputDropout, row);
    forVectors<2 * kLanes>(columns, [&](int i, int lanes) {
      const FloatPair x{(load(sums + i) - mean) * scale, (load(sums + i + kLanes) - mean) * scale};
      if (normalized != nullptr) storePair(normalized + i, x, lanes);
      const FloatPair gain = loadPair(norm.gain + i, lanes);
      const FloatPair bias = norm.bias == nullptr ? FloatPair{} : loadPair(norm.bias + i, lanes);
      storePair(out + i,
                {outputDropout.apply(fma(x.low, gain.low, bias.low), i),
                 outputDropout.apply(fma(x.high, gain.high, bias.high), i + kLanes)},
                lanes);
    });
  }
}

void compute(HostBackend& host, const Norm& norm) {
  const size_t room = roundUp(norm.out.columns, 2 * kLanes);
  withType(norm.out.type, [&](auto element) {
    host.forRows(norm.out.rows, norm.out.columns, Scratch::bytesFor<float>(room),
                 [&](int first, int end, Scratch scratch) {
                   normalizeRows<decltype(element)>(norm, first, end, scratch.take<float>(room));
                 });
  });
}

// gainSums, biasSums and scaled have room for a row in whole vectors; the sums start as zeros.
template <class T>
SKIPLANE_FLATTEN void normalizeRowsBackward(const NormBackward norm, int first, int end, float* gainSums,
                                            float* biasSums, float* scaled) {
  const int columns = norm.outGradient.columns;
  const float share = 1.F / static_cast<float>(columns);
  for (int row = first; row < end; ++row) {
    const T* outGradient = matrixOf<T>(norm.outGradient).row(row);
    const T* normalized = matrixOf<T>(norm.normalized).row(row);
    const RowDropout outputDropout(norm.outputDropout, row);
    Floats mean{};
    Floats projection{};
    forVectors(columns, [&](int i, int lanes) {
      const Floats gradient = outputDropout.apply(load(outGradient + i, lanes), i);
      const Floats x = load(normalized + i, lanes);
      store(gainSums + i, fma(gradient, x, load(gainSums + i)));
      store(biasSums + i, gradient + load(biasSums + i));
      const Floats withGain = gradient * load(norm.gain + i, lanes);
      store(scaled + i, withGain);
      mean += withGain;
      projection = fma(withGain, x, projection);
    });
    mean = norm.centres ? sumLanes(mean) * share : Floats{};
    projection = sumLanes(projection) * share;

    const float scale = norm.scales[row];
    T* inputGradient = matrixOf<T>(norm.inputGradient).row(row);
    T* residualGradient = optionalRow<T>(norm.residualGradient, row);
    const RowDropout inputDropout(norm.inputDropout, row);
    forVectors(columns, [&](int i, int lanes) {
      const Floats gradient = fnma(load(normalized + i, lanes), projection, load(scaled + i) - mean) * scale;
      if (residualGradient != nullptr) store(residualGradient + i, gradient, lanes);
      store(inputGradient + i, inputDropout.apply(gradient, i), lanes);
    });
  }
}

void compute(HostBackend& host, const NormBackward& norm) {
  const int rows = norm.outGradient.rows;
  const int columns = norm.outGradient.columns;
  const int room = roundUp(columns, 16);
  const int blocks = ceilDiv(rows, kSumBlockRows);
  const Matrix<float> partials{host.partials<float>(size_t{2} * blocks * room), ptrdiff_t{2} * room};
  withType(norm.outGradient.type, [&](auto element) {
    host.forTasks(blocks, Scratch::bytesFor<float>(room), [&](int block, Scratch scratch) {
      float* sums = partials.row(block);
      std::fill_n(sums, partials.stride, 0.F);
      normalizeRowsBackward<decltype(element)>(norm, block * kSumBlockRows, std::min(rows, (block + 1) * kSumBlockRows),
                                               sums, sums + room, scratch.take<float>(room));
    });
  });
  sumPartials(host, partials, blocks, columns, norm.accumulate, norm.gainGradient);
  if (norm.biasGradient == nullptr) return;
  sumPartials(host, partials.at(0, room), blocks, columns, norm.accumulate, norm.biasGradient);
}
