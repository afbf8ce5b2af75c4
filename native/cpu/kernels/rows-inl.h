// Kernels that move and sum rows.

// Sums down the rows are taken in blocks of this many and then in block order, whatever the thread count.
constexpr int kSumBlockRows = 32;

// to[c] = the sum over i < count of rowAt(i)[c], times scale, plus what was there if `accumulate`.
template <class RowAt>
SKIPLANE_FLATTEN void sumRows(int count, int columns, const RowAt& rowAt, float scale, bool accumulate, float* to) {
  constexpr int kVectors = 4;
  forVectors<kVectors * kLanes>(columns, [&](int first, int width) {
    Floats sums[kVectors] = {};
    for (int i = 0; i < count; ++i) {
      const auto* row = rowAt(i) + first;
      SKIPLANE_UNROLL
      for (int v = 0; v < kVectors; ++v) sums[v] += load(row + v * kLanes, clampLanes(width - v * kLanes));
    }
    SKIPLANE_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      const int offset = v * kLanes;
      const int lanes = clampLanes(width - offset);
      float* place = to + first + offset;
      store(place, accumulate ? fma(sums[v], splat(scale), load(place, lanes)) : sums[v] * scale, lanes);
    }
  });
}

// The second half of a sum in blocks.
void sumPartials(HostBackend& host, Matrix<float> partials, int blocks, int columns, bool accumulate, float* to) {
  constexpr int kStrip = 64;
  host.forRows(ceilDiv(columns, kStrip), kStrip * blocks / 4, 0,
               [&](int firstStrip, int endStrip, Scratch /*scratch*/) {
                 const int first = firstStrip * kStrip;
                 const auto rowAt = [&](int block) { return partials.row(block) + first; };
                 sumRows(blocks, std::min(columns, endStrip * kStrip) - first, rowAt, 1, accumulate, to + first);
               });
}

void compute(HostBackend& host, const SumColumns& sum) {
  const int columns = sum.input.columns;
  const int blocks = ceilDiv(sum.input.rows, kSumBlockRows);
  const int stride = roundUp(columns, 16);
  const Matrix<float> partials{host.partials<float>(static_cast<size_t>(blocks) * stride), stride};
  withType(sum.input.type, [&](auto element) {
    host.forTasks(blocks, 0, [&](int block, Scratch /*scratch*/) {
      const auto input = matrixOf<decltype(element)>(sum.input).at(block * kSumBlockRows, 0);
      const auto rowAt = [&](int row) { return input.row(row); };
      sumRows(std::min(kSumBlockRows, sum.input.rows - block * kSumBlockRows), columns, rowAt, 1, false,
              partials.row(block));
    });
  });
  sumPartials(host, partials, blocks, columns, sum.accumulate, sum.sums);
}

void compute(HostBackend& host, const SumSegments& sum) {
  const Segments& segments = sum.segments;
  if (segments.count == 0) return;
  const int meanLength = (segments.offsets[segments.count] - segments.offsets[0]) / segments.count;
  withType(sum.input.type, [&](auto element) {
    const auto input = matrixOf<decltype(element)>(sum.input);
    host.forRows(segments.count, meanLength * sum.out.columns, 0, [&](int first, int end, Scratch /*scratch*/) {
      for (int segment = first; segment < end; ++segment) {
        const int start = segments.offsets[segment];
        const int length = segments.offsets[segment + 1] - start;
        const auto rowAt = [&](int i) { return input.row(sum.index == nullptr ? start + i : sum.index[start + i]); };
        sumRows(length, sum.out.columns, rowAt, sum.mean ? 1.F / static_cast<float>(length) : 1.F, false,
                matrixOf<float>(sum.out).row(segment));
      }
    });
  });
}

template <class In, class Out>
SKIPLANE_INLINE void gatherRow(const GatherRows& gather, int row) {
  const int source = gather.index == nullptr ? row : gather.index[row];
  const In* from = source < 0 ? nullptr : matrixOf<In>(gather.input).row(source);
  const Out* addend = gather.addend.data == nullptr ? nullptr : matrixOf<Out>(gather.addend).row(row);
  Out* to = matrixOf<Out>(gather.out).row(row);
  if (from == nullptr && addend == to) return;
  const Out* multiplier = gather.multiplier.data == nullptr ? nullptr : matrixOf<Out>(gather.multiplier).row(row);
  const float scale = gather.scales == nullptr ? 1.F : gather.scales[row];
  const RowDropout dropout(gather.dropout, row);
  if (std::is_same_v<In, Out> && from != nullptr && addend == nullptr && multiplier == nullptr && scale == 1 &&
      gather.dropout.rate == 0) {
    std::memmove(static_cast<void*>(to), from, gather.out.columns * sizeof(Out));
    return;
  }
  forVectors<2 * kLanes>(gather.out.columns, [&](int i, int lanes) {
    FloatPair x{};
    if (from != nullptr) {
      x = loadPair(from + i, lanes);
      x = {dropout.apply(x.low * scale, i), dropout.apply(x.high * scale, i + kLanes)};
    }
    if (multiplier != nullptr) x = x * loadPair(multiplier + i, lanes);
    storePair(to + i, addend == nullptr ? x : x + loadPair(addend + i, lanes), lanes);
  });
}

template <class In, class Out>
SKIPLANE_FLATTEN void gatherRows(const GatherRows gather, int first, int end) {
  for (int row = first; row < end; ++row) gatherRow<In, Out>(gather, row);
}

void compute(HostBackend& host, const GatherRows& gather) {
  withType(gather.input.type, [&](auto in) {
    withType(gather.out.type, [&](auto out) {
      host.forRows(gather.out.rows, gather.out.columns, 0, [&](int first, int end, Scratch /*scratch*/) {
        gatherRows<decltype(in), decltype(out)>(gather, first, end);
      });
    });
  });
}

template <class Out>
SKIPLANE_FLATTEN void embedRows(const Embed& embed, int first, int end) {
  const auto entry = [&](int table, int row) {
    return matrixOf<float>(embed.tables[table]).row(embed.indices[table][row]);
  };
  for (int row = first; row < end; ++row) {
    const float* entries[Embed::kMostTables] = {};
    for (int table = 0; table < embed.tableCount; ++table) entries[table] = entry(table, row);
    const float* upcoming = entry(0, std::min(row + 2, end - 1));  // the first table is the large one
    Out* to = matrixOf<Out>(embed.out).row(row);
    forVectors(embed.out.columns, [&](int i, int lanes) {
      __builtin_prefetch(upcoming + i);
      Floats sum{};
      for (const float* from : entries) {
        if (from != nullptr) sum += load(from + i, lanes);
      }
      store(to + i, sum, lanes);
    });
  }
}

void compute(HostBackend& host, const Embed& embed) {
  withType(embed.out.type, [&](auto out) {
    host.forRows(embed.out.rows, embed.out.columns, 0,
                 [&](int first, int end, Scratch /*scratch*/) { embedRows<decltype(out)>(embed, first, end); });
  });
}
