// A warp's products between 16 rows of its own and a tile in shared memory: on tensor cores for bf16, and with
// multiply-adds, in the same layout, for f32.
#pragma once

#include <cutlass/arch/memory_sm75.h>
#include <cutlass/arch/mma.h>

#include "cuda/kernels/quad.cuh"

namespace skiplane::cuda {

constexpr int kWarpRows = 16;
constexpr int kRowLanes = 4;  // that share a row of a Fragment

SKIPLANE_DEVICE int laneOfThread() { return threadIdx.x % kWarpSize; }

// 16 rows by kColumns, laid out as tensor cores leave their sums. In every group of 8 columns a lane has two
// neighbours in each of two rows, its halves.
template <int kColumns>
struct Fragment {
  static constexpr int kGroups = kColumns / 8;
  float values[kGroups][4] = {};

  SKIPLANE_DEVICE static int rowOf(int half) { return laneOfThread() / kRowLanes + 8 * half; }
  SKIPLANE_DEVICE static int columnOf(int group, int i = 0) {
    return 8 * group + laneOfThread() % kRowLanes * 2 + i % 2;
  }

  // Calls body(group, i, half, column) for each values[group][i].
  template <class Body>
  SKIPLANE_DEVICE static void forEach(const Body& body) {
#pragma unroll
    for (int group = 0; group < kGroups; ++group) {
#pragma unroll
      for (int i = 0; i < 4; ++i) body(group, i, i / 2, columnOf(group, i));
    }
  }
};

// A row of a tile. The padding puts eight successive rows in different banks.
template <class T, int kWidth>
struct alignas(16) TileRow {
  T at[kWidth + 16 / sizeof(T)];
};

using MatrixRegisters = cutlass::Array<unsigned, 4>;

template <class Layout>
SKIPLANE_DEVICE MatrixRegisters loadMatrices(const Bf16* laneRow) {
  MatrixRegisters registers;
  cutlass::arch::ldsm<Layout, 4>(registers, laneRow);
  return registers;
}

// sums[0] and sums[1] += a (16 by 16) times the two halves of b (16 by 8 each).
SKIPLANE_DEVICE void multiplyMatrices(float (*sums)[4], const MatrixRegisters& a, const MatrixRegisters& b) {
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    asm("mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 {%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
        : "+f"(sums[half][0]), "+f"(sums[half][1]), "+f"(sums[half][2]), "+f"(sums[half][3])
        : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b[2 * half]), "r"(b[2 * half + 1]));
  }
}

// The dot products of the warp's rows with the first `count` of kRows others. The tiles hold zeros up to the next
// multiple of 16 rows, and nothing is read past that.
template <int kRows, int kWidth>
SKIPLANE_DEVICE Fragment<kRows> dotRows(const TileRow<Bf16, kWidth>* own, const TileRow<Bf16, kWidth>* others,
                                        int count) {
  const int lane = laneOfThread();
  Fragment<kRows> dots;
#pragma unroll
  for (int k = 0; k < kWidth; k += 16) {
    const auto a = loadMatrices<cutlass::layout::RowMajor>(&own[lane % 16].at[k + lane / 16 * 8]);
#pragma unroll
    for (int row = 0; row < kRows; row += 16) {
      if (row > 0 && row >= count) break;
      const Bf16* b = &others[row + lane % 8 + lane / 16 * 8].at[k + lane / 8 % 2 * 8];
      multiplyMatrices(&dots.values[row / 8], a, loadMatrices<cutlass::layout::RowMajor>(b));
    }
  }
  return dots;
}

template <int kRows, int kWidth>
SKIPLANE_DEVICE Fragment<kRows> dotRows(const TileRow<float, kWidth>* own, const TileRow<float, kWidth>* others,
                                        int count) {
  using Dots = Fragment<kRows>;
  Dots dots;
#pragma unroll 1
  for (int k = 0; k < kWidth; k += kQuad) {
    const auto quadOf = [k](const TileRow<float, kWidth>& row) { return *reinterpret_cast<const float4*>(&row.at[k]); };
    const float4 a[2] = {quadOf(own[Dots::rowOf(0)]), quadOf(own[Dots::rowOf(1)])};
#pragma unroll
    for (int group = 0; group < Dots::kGroups; ++group) {
      if (group > 0 && 8 * group >= count) break;
      const float4 b[2] = {quadOf(others[Dots::columnOf(group, 0)]), quadOf(others[Dots::columnOf(group, 1)])};
#pragma unroll
      for (int i = 0; i < 4; ++i) {
        const float4 x = a[i / 2];
        const float4 y = b[i % 2];
        float& dot = dots.values[group][i];
        dot = fmaf(x.w, y.w, fmaf(x.z, y.z, fmaf(x.y, y.y, fmaf(x.x, y.x, dot))));
      }
    }
  }
  return dots;
}

// sums += weights times the first `count` of kRows rows, from a column on. The weights never leave registers.
template <int kRows, int kColumns, int kWidth>
SKIPLANE_DEVICE void addWeightedRows(Fragment<kColumns>& sums, const Fragment<kRows>& weights,
                                     const TileRow<Bf16, kWidth>* rows, int count, int firstColumn) {
  const int lane = laneOfThread();
#pragma unroll
  for (int row = 0; row < kRows; row += 16) {
    if (row > 0 && row >= count) break;
    MatrixRegisters a;
#pragma unroll
    for (int i = 0; i < 4; ++i) {
      const float* pair = &weights.values[row / 8 + i / 2][i % 2 * 2];
      a[i] = packBf16(pair[0], pair[1]);
    }
#pragma unroll
    for (int column = 0; column < kColumns; column += 16) {
      const Bf16* b = &rows[row + lane % 16].at[firstColumn + column + lane / 16 * 8];
      multiplyMatrices(&sums.values[column / 8], a, loadMatrices<cutlass::layout::ColumnMajor>(b));
    }
  }
}

template <int kRows, int kColumns, int kWidth>
SKIPLANE_DEVICE void addWeightedRows(Fragment<kColumns>& sums, const Fragment<kRows>& weights,
                                     const TileRow<float, kWidth>* rows, int count, int firstColumn) {
#pragma unroll 1
  for (int holder = 0; holder < kRowLanes; ++holder) {
#pragma unroll
    for (int pair = 0; pair < kRows / 4; ++pair) {
      const int row = pair / 2 * 8 + 2 * holder + pair % 2;
      if (row >= count) break;
      const float upper = __shfl_sync(kWholeWarp, weights.values[pair / 2][pair % 2], holder, kRowLanes);
      const float lower = __shfl_sync(kWholeWarp, weights.values[pair / 2][pair % 2 + 2], holder, kRowLanes);
#pragma unroll
      for (int group = 0; group < sums.kGroups; ++group) {
        const float2 b = *reinterpret_cast<const float2*>(&rows[row].at[firstColumn + sums.columnOf(group)]);
        float* sum = sums.values[group];
        sum[0] = fmaf(upper, b.x, sum[0]);
        sum[1] = fmaf(upper, b.y, sum[1]);
        sum[2] = fmaf(lower, b.x, sum[2]);
        sum[3] = fmaf(lower, b.y, sum[3]);
      }
    }
  }
}

}  // namespace skiplane::cuda
