// Packing into tile-inl.h's layouts. A line is a row of the left operand or a column of the right one.

enum class Lines { AreRows, AreColumns };  // of the matrix in memory

// Where word `word` of a left block's line lives.
template <class Format>
SKIPLANE_INLINE uint32_t* leftWord(uint32_t* block, size_t line, size_t word) {
  return block + (word / kStepWords * Format::kTileRows + line) * kStepWords + word % kStepWords;
}

// Calls body(word, elements) for each vector of words of a packed line. elements is a constant but in the padding.
template <class Format, class Body>
SKIPLANE_INLINE void forWordVectors(int depth, const Body& body) {
  constexpr int kElements = kLanes * Format::kGroup;
  int word = 0;
  for (; word * Format::kGroup + kElements <= depth; word += kLanes) body(word, kElements);
  for (; word < wordsFor<Format>(depth); word += kLanes)
    body(word, clampCount(depth - word * Format::kGroup, kElements));
}

// Packs `lines` lines into consecutive left blocks.
template <class Format, Lines Orientation, class T>
SKIPLANE_FLATTEN void packLeft(Matrix<T> from, int lines, int depth, uint32_t* to) {
  constexpr int kRows = Format::kTileRows;
  const size_t blockWords = leftBlockWords<Format>(wordsFor<Format>(depth));
  if constexpr (Orientation == Lines::AreRows) {
    for (int first = 0; first < lines; first += kRows, to += blockWords) {
      for (int line = 0; line < std::min(kRows, lines - first); ++line) {
        const T* source = from.row(first + line);
        forWordVectors<Format>(depth, [&](int word, int elements) {
          store(leftWord<Format>(to, line, word), Format::along(source + word * Format::kGroup, elements));
        });
      }
    }
  } else {
    forWordVectors<Format>(depth, [&](int word, int elements) {
      forVectors(lines, [&](int line, int count) {
        Words square[kLanes];
        const T* source = from.row(word * Format::kGroup) + line;
        SKIPLANE_UNROLL
        for (int i = 0; i < kLanes; ++i) {
          square[i] = Format::across(source, from.stride, elements - i * Format::kGroup, count);
          source += from.stride * Format::kGroup;
        }
        transpose(square);
        uint32_t* place = leftWord<Format>(to + line / kRows * blockWords, line % kRows, word);
        int leftInBlock = kRows - line % kRows;
        SKIPLANE_UNROLL
        for (int i = 0; i < kLanes; ++i) {
          if (i < count) store(place + i * kStepWords, square[i]);
          if (--leftInBlock > 0) continue;
          leftInBlock = kRows;
          place += blockWords - kRows * kStepWords;
        }
      });
    });
  }
}

// Packs one panel from wordsOf(line, first element, elements), which gives a vector of words along a line.
template <class Format, class WordsOf>
SKIPLANE_INLINE void packPanelByLine(int lines, int depth, uint32_t* to, const WordsOf& wordsOf) {
  const int words = wordsFor<Format>(depth);
  for (int first = 0; first < kTileColumns; first += kLanes) {
    forWordVectors<Format>(depth, [&](int word, int elements) {
      Words square[kLanes] = {};
      if (first < lines) {
        SKIPLANE_UNROLL
        for (int i = 0; i < kLanes; ++i)
          square[i] = wordsOf(std::min(first + i, lines - 1), word * Format::kGroup, elements);
        transpose(square);
      }
      SKIPLANE_UNROLL
      for (int i = 0; i < kLanes; ++i) {
        if (word + i < words) store(to + panelWords(word + i) + first, square[i]);
      }
    });
  }
}

// Packs up to kTileColumns lines into a right panel. Columns past the last line give sums that mean nothing.
template <class Format, Lines Orientation, class T>
SKIPLANE_FLATTEN void packPanel(Matrix<T> from, int lines, int depth, uint32_t* to) {
  if constexpr (Orientation == Lines::AreRows) {
    packPanelByLine<Format>(lines, depth, to, [&](int line, int first, int elements) {
      return Format::along(from.row(line) + first, elements);
    });
  } else {
    const auto packWord = [&](int word, int elements, int count) {
      const T* first = from.row(word * Format::kGroup);
      store(to + panelWords(word), Format::across(first, from.stride, elements, clampLanes(count)));
      store(to + panelWords(word) + kLanes,
            Format::across(first + kLanes, from.stride, elements, clampLanes(count - kLanes)));
    };
    int word = 0;
    if (lines == kTileColumns) {
      for (; word < depth / Format::kGroup; ++word) packWord(word, Format::kGroup, kTileColumns);
    }
    for (; word < wordsFor<Format>(depth); ++word) packWord(word, depth - word * Format::kGroup, lines);
  }
}

struct Quantizer {
  float multiplier;  // to the int8 range
  float scale;       // and back
};

// Vectors whose largest lane is the largest magnitude in a line.
SKIPLANE_INLINE Floats magnitudes(const float* line, int depth) {
  Floats largest{};
  forVectors(depth, [&](int i, int count) { largest = max(largest, abs(load(line + i, count))); });
  return largest;
}

SKIPLANE_INLINE Floats magnitudes(const Bf16* line, int depth) {
  Shorts largest{};  // without their signs, floats are ordered as their bits are
  forVectors<2 * kLanes>(depth, [&](int i, int count) {
    const auto sizes = as<Shorts>(loadWords(line + i, count) & 0x7fff7fffU);
    largest = sizes > largest ? sizes : largest;
  });
  return max(as<Floats>(as<Words>(largest) << 16), as<Floats>(as<Words>(largest) & 0xffff0000U));
}

template <class T>
SKIPLANE_INLINE Quantizer quantizerOf(const T* line, int depth) {
  const float size = maxLanes(magnitudes(line, depth))[0];
  return {size > 1e-36F ? 127.F / size : 0.F, size / 127.F};
}

template <class T>
SKIPLANE_FLATTEN void quantizeLeft(Matrix<T> from, int lines, int depth, uint32_t* to, float* scales) {
  using Format = Int8Format;
  const size_t blockWords = leftBlockWords<Format>(wordsFor<Format>(depth));
  // A line's quantiser is found while the one before is packed, which hides the wait for its division.
  Quantizer next = quantizerOf(from.row(0), depth);
  for (int line = 0; line < lines; ++line) {
    const Floats multiplier = splat(next.multiplier);
    scales[line] = next.scale;
    if (line + 1 < lines) next = quantizerOf(from.row(line + 1), depth);
    uint32_t* block = to + line / Format::kTileRows * blockWords;
    forWordVectors<Format>(depth, [&](int word, int elements) {
      const Words bytes = Format::quantize(from.row(line) + word * Format::kGroup, elements, multiplier);
      store(leftWord<Format>(block, line % Format::kTileRows, word), bytes ^ Format::kLeftOffsets);
    });
  }
}

// A weight as PackWeight leaves it: its panels; then for int8, each column's scale and what kLeftOffsets adds to it.
template <class Format>
struct PackedWeight {
  PackedWeight(void* memory, int lines, int depth)
      : words(wordsFor<Format>(depth)),
        paddedLines(roundUp(lines, kTileColumns)),
        data(static_cast<uint32_t*>(memory)) {}

  size_t bytes() const { return paddedLines * (words + (kIsQuantized<Format> ? 2 : 0)) * sizeof(uint32_t); }
  uint32_t* panel(int index) const { return data + index * panelWords(words); }
  float* scales() const { return reinterpret_cast<float*>(data + paddedLines * words); }
  uint32_t* offsets() const { return data + paddedLines * (words + 1); }

  int words;
  size_t paddedLines;
  uint32_t* data;
};

SKIPLANE_FLATTEN void quantizePanel(Matrix<float> from, int lines, int depth, const PackedWeight<Int8Format>& to,
                                    int panel) {
  const ptrdiff_t first = ptrdiff_t{panel} * kTileColumns;
  float multipliers[kTileColumns];
  for (int line = 0; line < kTileColumns; ++line) {
    const Quantizer quantizer = line < lines ? quantizerOf(from.row(line), depth) : Quantizer{};
    multipliers[line] = quantizer.multiplier;
    to.scales()[first + line] = quantizer.scale;
  }
  packPanelByLine<Int8Format>(lines, depth, to.panel(panel), [&](int line, int start, int elements) {
    return Int8Format::quantize(from.row(line) + start, elements, splat(multipliers[line]));
  });
  for (int half = 0; half < kTileColumns; half += kLanes) {
    Words offsets{};
    for (int word = 0; Int8Format::kLeftOffsets != 0 && word < to.words; ++word) {
      offsets = Int8Format::multiplyAdd(offsets, splat(Int8Format::kLeftOffsets),
                                        load(to.panel(panel) + panelWords(word) + half));
    }
    store(to.offsets() + first + half, offsets);
  }
}

void compute(HostBackend& host, const PackWeight& pack) {
  const int depth = pack.weight.columns;
  withFormat(pack.type, [&](auto format) {
    using Format = decltype(format);
    const PackedWeight<Format> packed(pack.packed, pack.weight.rows, depth);
    host.forTasks(ceilDiv(pack.weight.rows, kTileColumns), 0, [&](int panel, Scratch /*scratch*/) {
      const Matrix<float> from = matrixOf<float>(pack.weight).at(panel * kTileColumns, 0);
      const int lines = std::min(kTileColumns, pack.weight.rows - panel * kTileColumns);
      if constexpr (kIsQuantized<Format>) {
        quantizePanel(from, lines, depth, packed, panel);
      } else {
        uint32_t* to = packed.panel(panel);
        packPanel<Format, Lines::AreRows>(from, lines, depth, to);
        if (pack.type != DType::BF16 || Format::kGroup != 1) return;
        for (size_t i = 0; i < panelWords(packed.words); i += kLanes) {
          store(to + i, as<Words>(expandBf16(roundToBf16(as<Floats>(load(to + i))))));
        }
      }
    });
  });
}
