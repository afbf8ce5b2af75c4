// What the attention kernels share. A block keeps a tile of one head's rows, 16 for each warp, and streams the rows of
// the other side past it through two buffers.
#pragma once

#include <cuda_pipeline.h>

#include "cuda/kernels/dropout.cuh"
#include "cuda/kernels/reduce.cuh"
#include "cuda/kernels/warp_products.cuh"

namespace skiplane::cuda {

constexpr float kLog2E = 1.44269504F;

// A narrower head is padded with zeros to kWidth. The sizes fit the 99 KiB and 255 registers of the smallest GPUs.
// Results wider than kResultWidth would not, so the blocks along z each find all the scores and a part of the results.
template <class Element, int kHeadWidth>
struct HeadTiling {
  using T = Element;
  using Row = TileRow<T, kHeadWidth>;
  static constexpr int kWidth = kHeadWidth;
  static constexpr int kResultWidth = kWidth > 128 ? 128 : kWidth;
  static constexpr int kOwnRows = sizeof(T) * kWidth > 512 ? 16 : sizeof(T) * kWidth > 256 ? 32 : 64;
  static constexpr int kStreamRows = (kWidth > 64 ? 64 : 128) / sizeof(T);
  static constexpr int kThreads = kOwnRows / kWarpRows * kWarpSize;
  static constexpr int kLeastBlocks = 2;  // on a multiprocessor; without a budget, ptxas spills to fit more

  template <int kOwnTiles>
  struct Shared {
    Row own[kOwnTiles][kOwnRows];
    Row streamed[2][2][kStreamRows];  // by buffer, then by matrix
  };

  template <int kOwnTiles>
  static LaunchShape shape(const Segments& own, int heads) {
    return {dim3(own.count * ceilDiv(own.longest, kOwnRows), heads, kWidth / kResultWidth), dim3(kThreads),
            sizeof(Shared<kOwnTiles>)};
  }
};

// Calls use(tiling) with the narrowest that holds the heads.
template <int kWidest = 256, class Use>
void withHeadTiling(const AttentionInputs& inputs, const Use& use) {
  const int width = inputs.queries.columns / inputs.heads;
  require(width <= kWidest, "CUDA takes attention heads up to a width of ", kWidest, ", got ", width);
  const auto withType = [&](auto element) {
    using T = decltype(element);
    if (width <= 32) return use(HeadTiling<T, 32>{});
    if (width <= 64) return use(HeadTiling<T, 64>{});
    if (width <= 128) return use(HeadTiling<T, 128>{});
    use(HeadTiling<T, kWidest>{});
  };
  if (inputs.queries.type == DType::F32) return withType(float{});
  withType(Bf16{});
}

struct RowRange {
  int first;
  int count;  // not positive when empty

  SKIPLANE_DEVICE RowRange part(int offset, int most) const { return {first + offset, min(most, count - offset)}; }
};

// How many heads share a key head.
__host__ SKIPLANE_DEVICE int groupOf(const AttentionInputs& inputs) {
  return inputs.queries.columns / inputs.keys.columns;
}

enum class Side { Queries, Keys };

// A block's work, in a launch of HeadTiling::shape over the segments and heads of its own side.
template <class Tiling, Side kOwnSide>
class HeadBlock {
 public:
  using T = typename Tiling::T;
  using Row = typename Tiling::Row;
  using Results = Fragment<Tiling::kResultWidth>;

  SKIPLANE_DEVICE explicit HeadBlock(const AttentionInputs& inputs)
      : width_(inputs.queries.columns / inputs.heads), globalFirst_(inputs.globalFirst) {
    const Segments& ownSide = kOwnSide == Side::Queries ? inputs.querySegments : inputs.keySegments;
    const Segments& otherSide = kOwnSide == Side::Queries ? inputs.keySegments : inputs.querySegments;
    const int tiles = ceilDiv(ownSide.longest, int{Tiling::kOwnRows});
    const int index = blockIdx.x / tiles;
    segment = {ownSide.offsets[index], ownSide.offsets[index + 1] - ownSide.offsets[index]};
    others = {otherSide.offsets[index], otherSide.offsets[index + 1] - otherSide.offsets[index]};
    own = segment.part(blockIdx.x % tiles * Tiling::kOwnRows, Tiling::kOwnRows);
    warp = own.part(warpOffset(), kWarpRows);
    if (own.count <= 0) return;
    const int last = own.first + own.count - 1;
    met_ = {meets(inputs, own.first).begin, meets(inputs, last).end};
    if (globalFirst_ && own.first == segment.first) met_.end = others.count;
#pragma unroll
    for (int half = 0; half < 2; ++half) metByRow_[half] = meets(inputs, min(last, warp.first + Results::rowOf(half)));
  }

  RowRange segment;
  RowRange own;
  RowRange warp;
  RowRange others;

  SKIPLANE_DEVICE static int head() { return blockIdx.y; }
  SKIPLANE_DEVICE static int warpOffset() { return threadIdx.x / kWarpSize * kWarpRows; }
  // Of this block's part of the results, in a head.
  SKIPLANE_DEVICE static int firstColumn() {
    return Tiling::kResultWidth == Tiling::kWidth ? 0 : blockIdx.z * Tiling::kResultWidth;
  }

  // Whether the mask parts one of this lane's two rows from the other side's row at `offset`.
  SKIPLANE_DEVICE bool isHidden(int half, int offset) const {
    return (offset < metByRow_[half].begin || offset >= metByRow_[half].end) && !(globalFirst_ && offset == 0);
  }

  // A head's columns.
  SKIPLANE_DEVICE View headOf(View view, int index = head()) const {
    view.data = elementAt<T>(view, 0, index * width_);
    view.columns = width_;
    return view;
  }

  // Starts to copy rows to a tile, with zeros up to a multiple of 16 rows. `stream` waits for them.
  SKIPLANE_DEVICE void fetch(Row* tile, const View& view, RowRange rows, int index = head()) const {
    const View from = headOf(view, index);
    const bool vectors = takesVectors(from);
#pragma unroll 1
    for (int i = threadIdx.x; i < roundUp(rows.count, int{kWarpRows}) * kRowVectors; i += Tiling::kThreads) {
      const int row = i / kRowVectors;
      const int column = i % kRowVectors * kVector;
      T* to = &tile[row].at[column];
      const T* source = elementAt<T>(from, rows.first + row, column);
      const int count = row < rows.count ? width_ - column : 0;
      if (count <= 0) {
        *reinterpret_cast<uint4*>(to) = {};
      } else if (vectors) {
        __pipeline_memcpy_async(to, source, sizeof(uint4));
      } else {
#pragma unroll 1
        for (int j = 0; j < kVector; ++j) to[j] = j < count ? source[j] : T{};
      }
    }
  }

  // Calls body(tile of `first`, tile of `second`, offset in `others`, row count) in each warp that has rows, while the
  // next tiles of that head are on their way. Rows that are hidden from every own row are skipped.
  template <class Shared, class Body>
  SKIPLANE_DEVICE void stream(Shared& shared, const View& first, const View& second, int otherHead,
                              const Body& body) const {
    constexpr int kRows = Tiling::kStreamRows;
    const int begin = met_.begin;
    const int end = met_.end;
    const auto tileAt = [&](int offset) { return RowRange{offset, min(int{kRows}, end - offset)}; };
    RowRange current = {0, 0};  // in `others`
    RowRange next = globalFirst_ && begin > 0 ? RowRange{0, 1} : tileAt(begin);
#pragma unroll 1
    for (int buffer = 0;; buffer ^= 1) {
      fetch(shared.streamed[buffer][0], first, others.part(next.first, next.count), otherHead);
      fetch(shared.streamed[buffer][1], second, others.part(next.first, next.count), otherHead);
      __pipeline_commit();
      if (current.count > 0 && warp.count > 0) {
        body(shared.streamed[buffer ^ 1][0], shared.streamed[buffer ^ 1][1], current.first, current.count);
      }
      __pipeline_wait_prior(0);
      __syncthreads();
      if (next.count <= 0) return;
      current = next;
      next = tileAt(max(begin, current.first + current.count));
    }
  }

  // Writes a warp's results. They go through its rows of an own tile, to leave as whole vectors.
  SKIPLANE_DEVICE void store(const View& view, const Results& results, Row* tile) const {
    Row* rows = tile + warpOffset();
#pragma unroll
    for (int group = 0; group < results.kGroups; ++group) {
#pragma unroll
      for (int half = 0; half < 2; ++half) {
        const float* pair = &results.values[group][2 * half];
        storePair(&rows[results.rowOf(half)].at[results.columnOf(group)], pair[0], pair[1]);
      }
    }
    __syncwarp();

    View to = headOf(view);
    to.data = elementAt<T>(to, 0, firstColumn());
    to.columns -= firstColumn();
    const bool vectors = takesVectors(to);
#pragma unroll 1
    for (int i = laneOfThread(); i < warp.count * kResultVectors; i += kWarpSize) {
      const int column = i % kResultVectors * kVector;
      const T* source = &rows[i / kResultVectors].at[column];
      T* target = elementAt<T>(to, warp.first + i / kResultVectors, column);
      if (vectors && column < to.columns) {
        *reinterpret_cast<uint4*>(target) = *reinterpret_cast<const uint4*>(source);
      } else {
#pragma unroll 1
        for (int j = 0; j < min(int{kVector}, to.columns - column); ++j) target[j] = source[j];
      }
    }
  }

 private:
  static constexpr int kVector = sizeof(uint4) / sizeof(T);
  static constexpr int kRowVectors = Tiling::kWidth / kVector;
  static constexpr int kResultVectors = Tiling::kResultWidth / kVector;

  // Offsets in `others`.
  struct Span {
    int begin;
    int end;
  };

  // What an own row sees or is seen by, apart from a global first row of the other side. As no range's bounds fall,
  // the queries that see a key are consecutive too.
  SKIPLANE_DEVICE Span meets(const AttentionInputs& inputs, int row) const {
    const int place = row - segment.first;
    if (inputs.ranges == nullptr) {
      if (inputs.window == 0 || (globalFirst_ && place == 0)) return {0, others.count};
      return {max(0, place - inputs.window), place + 1 + min(inputs.window, others.count - place - 1)};
    }
    if constexpr (kOwnSide == Side::Queries) {
      return {inputs.ranges[2 * int64_t{row}], inputs.ranges[2 * int64_t{row} + 1]};
    } else {
      const int32_t* ranges = inputs.ranges + 2 * int64_t{others.first};
      return {firstAbove(ranges + 1, place), firstAbove(ranges, place)};
    }
  }

  // The first query whose bound is past this key, by halving.
  SKIPLANE_DEVICE int firstAbove(const int32_t* bounds, int key) const {
    Span left = {0, others.count};
#pragma unroll 1
    while (left.begin < left.end) {
      const int middle = (left.begin + left.end) / 2;
      left = bounds[2 * middle] > key ? Span{left.begin, middle} : Span{middle + 1, left.end};
    }
    return left.begin;
  }

  SKIPLANE_DEVICE static bool takesVectors(const View& view) {
    return isAligned(view.data, sizeof(uint4)) && view.stride % kVector == 0 && view.columns % kVector == 0;
  }
  SKIPLANE_DEVICE static void storePair(float* to, float a, float b) { *reinterpret_cast<float2*>(to) = {a, b}; }
  SKIPLANE_DEVICE static void storePair(Bf16* to, float a, float b) {
    *reinterpret_cast<uint32_t*>(to) = packBf16(a, b);
  }

  int width_;
  bool globalFirst_;
  Span met_ = {};  // by any own row
  Span metByRow_[2] = {};
};

}  // namespace skiplane::cuda
