// Dropout, residual and layer norm in one pass over memory, both ways. A team of threads keeps a row in registers.
#include <algorithm>

#include "cuda/kernels/dropout.cuh"
#include "cuda/kernels/reduce.cuh"

namespace skiplane::cuda {
namespace {

constexpr int kThreadQuads = 4;
constexpr int kLargestTeam = 256;
constexpr int kWideThreadQuads = 8;

// A team is one warp of a block of several, or a whole block. Its size follows from the width alone.
LaunchShape teamShape(int teams, int columns, int threadQuads) {
  const int size = roundUp(ceilDiv(columns, threadQuads * kQuad), kWarpSize);
  require(size <= kLargestTeam, "CUDA takes models up to a width of ", kLargestTeam * threadQuads * kQuad, ", got ",
          columns);
  return size == kWarpSize ? warpPerRow(teams) : LaunchShape{dim3(teams), dim3(size)};
}

SKIPLANE_DEVICE int columnOf(int quad) { return (quad * blockDim.x + threadIdx.x) * kQuad; }

SKIPLANE_DEVICE float meanOverTeam(float sum, int columns) {
  __shared__ float warpSums[kLargestTeam / kWarpSize];
  sum = sumOverLanes(sum);
  if (blockDim.x > kWarpSize) {
    const unsigned lane = threadIdx.x % kWarpSize;
    if (lane == 0) warpSums[threadIdx.x / kWarpSize] = sum;
    __syncthreads();
    sum = sumOverLanes(lane < blockDim.x / kWarpSize ? warpSums[lane] : 0.F);
    __syncthreads();
  }
  return sum / static_cast<float>(columns);
}

template <int kQuads>
__global__ void __launch_bounds__(kLargestTeam, 1) normRows(const Norm norm) {
  const int row = rowOfWarp();
  const int columns = norm.input.columns;
  if (row >= norm.input.rows) return;

  const Mask inputMask(norm.inputDropout);
  const uint32_t inputKey = inputMask.keyOf(row);
  Quad x[kQuads];
  float sum = 0;
#pragma unroll
  for (int q = 0; q < kQuads; ++q) {
    const int column = columnOf(q);
    if (column >= columns) continue;
    x[q] = inputMask.apply(inputKey, column, loadQuad(norm.input, row, column));
    if (norm.residual.data != nullptr) x[q] = x[q] + loadQuad(norm.residual, row, column);
    sum += total(x[q]);
  }

  const float mean = norm.centres ? meanOverTeam(sum, columns) : 0.F;
  float squares = 0;
#pragma unroll
  for (int q = 0; q < kQuads; ++q) {
    x[q] = makeQuad([&](int i) { return columnOf(q) + i < columns ? x[q][i] - mean : 0.F; });
    squares += total(x[q] * x[q]);
  }
  const float scale = 1.F / sqrtf(meanOverTeam(squares, columns) + norm.epsilon);
  if (norm.scales != nullptr && threadIdx.x == 0) norm.scales[row] = scale;

  const Mask outputMask(norm.outputDropout);
  const uint32_t outputKey = outputMask.keyOf(row);
#pragma unroll
  for (int q = 0; q < kQuads; ++q) {
    const int column = columnOf(q);
    if (column >= columns) continue;
    const Quad normalized = x[q] * scale;
    if (norm.normalized.data != nullptr) storeQuad(norm.normalized, row, column, normalized);
    const Quad bias = norm.bias == nullptr ? Quad{} : loadQuad(rowView(norm.bias, columns), 0, column);
    const Quad out = multiplyAdd(normalized, loadQuad(rowView(norm.gain, columns), 0, column), bias);
    storeQuad(norm.out, row, column, outputMask.apply(outputKey, column, out));
  }
}

// Team t takes every gainShares.rows-th row from row t, and leaves their part of the gain's and the bias's gradients
// in row t of the shares.
template <int kQuads>
__global__ void __launch_bounds__(kLargestTeam, 1)
    normRowsBackward(const NormBackward norm, const View gainShares, const View biasShares) {
  const int team = rowOfWarp();
  const int columns = norm.outGradient.columns;
  if (team >= gainShares.rows) return;

  const Mask inputMask(norm.inputDropout);
  const Mask outputMask(norm.outputDropout);
  Quad gainShare[kQuads];
  Quad biasShare[kQuads];
  for (int row = team; row < norm.outGradient.rows; row += gainShares.rows) {
    const uint32_t outputKey = outputMask.keyOf(row);
    Quad gradient[kQuads];  // of `normalized`
    Quad normalized[kQuads];
    float sum = 0;
    float projection = 0;
#pragma unroll
    for (int q = 0; q < kQuads; ++q) {
      const int column = columnOf(q);
      if (column >= columns) continue;
      const Quad affineGradient = outputMask.apply(outputKey, column, loadQuad(norm.outGradient, row, column));
      normalized[q] = loadQuad(norm.normalized, row, column);
      gainShare[q] = multiplyAdd(affineGradient, normalized[q], gainShare[q]);
      biasShare[q] = biasShare[q] + affineGradient;
      gradient[q] = affineGradient * loadQuad(rowView(norm.gain, columns), 0, column);
      sum += total(gradient[q]);
      projection += total(gradient[q] * normalized[q]);
    }

    const float mean = norm.centres ? meanOverTeam(sum, columns) : 0.F;
    const float meanProjection = meanOverTeam(projection, columns);
    const float scale = norm.scales[row];
    const uint32_t inputKey = inputMask.keyOf(row);
#pragma unroll
    for (int q = 0; q < kQuads; ++q) {
      const int column = columnOf(q);
      if (column >= columns) continue;
      const Quad sumGradient =
          makeQuad([&](int i) { return fmaf(-normalized[q][i], meanProjection, gradient[q][i] - mean) * scale; });
      if (norm.residualGradient.data != nullptr) storeQuad(norm.residualGradient, row, column, sumGradient);
      storeQuad(norm.inputGradient, row, column, inputMask.apply(inputKey, column, sumGradient));
    }
  }

#pragma unroll
  for (int q = 0; q < kQuads; ++q) {
    storeQuad(gainShares, team, columnOf(q), gainShare[q]);
    storeQuad(biasShares, team, columnOf(q), biasShare[q]);
  }
}

bool isWide(int columns) { return columns > kLargestTeam * kThreadQuads * kQuad; }

}  // namespace

void enqueue(const Context& context, const Norm& norm) {
  const bool wide = isWide(norm.input.columns);
  launch(context, wide ? normRows<kWideThreadQuads> : normRows<kThreadQuads>,
         teamShape(norm.input.rows, norm.input.columns, wide ? kWideThreadQuads : kThreadQuads), norm);
}

void enqueue(const Context& context, const NormBackward& norm) {
  constexpr int kTeamsPerMultiprocessor = 8;
  const int columns = norm.outGradient.columns;
  const int teams = std::min(norm.outGradient.rows, kTeamsPerMultiprocessor * context.multiprocessors);
  const Tensor gainShares = scratchMatrix(context, teams, columns);
  const Tensor biasShares = scratchMatrix(context, teams, columns);
  const bool wide = isWide(columns);
  launch(context, wide ? normRowsBackward<kWideThreadQuads> : normRowsBackward<kThreadQuads>,
         teamShape(teams, columns, wide ? kWideThreadQuads : kThreadQuads), norm, gainShares.view(), biasShares.view());
  enqueue(context, SumColumns{gainShares.view(), norm.gainGradient, norm.accumulate});
  if (norm.biasGradient != nullptr) enqueue(context, SumColumns{biasShares.view(), norm.biasGradient, norm.accumulate});
}

}  // namespace skiplane::cuda
