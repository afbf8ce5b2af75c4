// The small kernels of a decoder's training: a warp takes a row, or a segment.
#include "core/rank_mask.h"
#include "cuda/kernels/quad.cuh"
#include "cuda/kernels/reduce.cuh"

namespace skiplane::cuda {
namespace {

constexpr int kLeastBlocks = 4;  // on a multiprocessor; without a budget, ptxas spills to fit more

__global__ void __launch_bounds__(kRowThreads, kLeastBlocks) ungateRows(const GateBackward gate) {
  const int row = rowOfWarp();
  if (row >= gate.outGradient.rows) return;
  forQuads(gate.outGradient.columns, [&](int column) {
    const Quad gradient = loadQuad(gate.outGradient, row, column);
    const Quad ofGate = gradient * loadQuad(gate.activation, row, column);
    const Quad ofInput = gradient * loadQuad(gate.gate, row, column) * loadQuad(gate.slope, row, column);
    storeQuad(gate.gateGradient, row, column, ofGate);
    storeQuad(gate.inputGradient, row, column, ofInput);
  });
}

SKIPLANE_DEVICE float dotOf(const View& a, const View& b, int row) {
  Quad sums;
  forQuads(a.columns,
           [&](int column) { sums = multiplyAdd(loadQuad(a, row, column), loadQuad(b, row, column), sums); });
  return sumOverLanes(total(sums));
}

__global__ void __launch_bounds__(kRowThreads, kLeastBlocks) rowDots(const RowDots dots) {
  const int row = rowOfWarp();
  if (row >= dots.a.rows) return;
  const float dot = dotOf(dots.a, dots.b, row);
  if (threadIdx.x == 0) dots.dots[row] = dot;
}

// Calls body(i) for this lane's share of `count` things.
template <class Body>
SKIPLANE_DEVICE void forLane(int count, const Body& body) {
#pragma unroll 1
  for (int i = threadIdx.x; i < count; i += kWarpSize) body(i);
}

__global__ void __launch_bounds__(kRowThreads, kLeastBlocks) softmaxRows(const Softmax softmax) {
  const int row = rowOfWarp();
  if (row >= softmax.logits.rows) return;
  const int columns = softmax.logits.columns;
  const float* logits = elementAt<float>(softmax.logits, row, 0);
  float largest = -INFINITY;
  forLane(columns, [&](int i) { largest = fmaxf(largest, logits[i]); });
  largest = largestOverLanes(largest);
  float sum = 0;
  forLane(columns, [&](int i) { sum += expf(logits[i] - largest); });
  const float scale = 1.F / sumOverLanes(sum);
  forLane(columns, [&](int i) { *elementAt<float>(softmax.out, row, i) = expf(logits[i] - largest) * scale; });
}

__global__ void __launch_bounds__(kRowThreads, kLeastBlocks) softmaxRowsBackward(const SoftmaxBackward backward) {
  const int row = rowOfWarp();
  if (row >= backward.probabilities.rows) return;
  const float expected = dotOf(backward.probabilities, backward.outGradient, row);
  forLane(backward.probabilities.columns, [&](int i) {
    *elementAt<float>(backward.logitGradient, row, i) = *elementAt<float>(backward.probabilities, row, i) *
                                                        (*elementAt<float>(backward.outGradient, row, i) - expected);
  });
}

__global__ void __launch_bounds__(kRowThreads, kLeastBlocks) smoothL1(const SmoothL1 loss) {
  const int row = rowOfWarp();
  if (row >= loss.values.rows) return;
  const float weight = loss.weights[row] / static_cast<float>(loss.values.columns);
  float sum = 0;
  forLane(loss.values.columns, [&](int i) {
    const float error = *elementAt<float>(loss.values, row, i) - *elementAt<float>(loss.targets, row, i);
    const float slope = fabsf(error) > 1 ? copysignf(1, error) : error;  // keeps a NaN
    sum = fmaf(slope, fmaf(slope, -0.5F, error), sum);
    *elementAt<float>(loss.gradient, row, i) = slope * weight;
  });
  sum = sumOverLanes(sum);
  if (threadIdx.x == 0) loss.losses[row] += weight * sum;
}

// A thread counts the rows that its own beats, so nothing is sorted. The grid's y takes a segment 32 rows at a time.
__global__ void __launch_bounds__(kRowThreads, kLeastBlocks) rankRows(const RankMask rank) {
  const int segment = rowOfWarp();
  if (segment >= rank.segments.count) return;
  const int first = rank.segments.offsets[segment];
  const int end = rank.segments.offsets[segment + 1];
  const int row = first + blockIdx.y * kWarpSize + threadIdx.x;
  if (row >= end) return;
  const Rank own = rankOfScore(rank.scores[row], row);
  int place = 0;
  for (int other = first; other < end; ++other) place += rankOfScore(rank.scores[other], other) <= own ? 1 : 0;
  recordPlace(rank, segment, row, place);
}

__global__ void __launch_bounds__(kRowThreads, kLeastBlocks) rankRowsBackward(const RankMaskBackward backward) {
  if (rowOfWarp() < backward.segments.count) unmaskSegment<Warp>(backward, rowOfWarp());
}

}  // namespace

void enqueue(const Context& context, const GateBackward& gate) {
  launch(context, ungateRows, warpPerRow(gate.outGradient.rows, gate.outGradient.columns), gate);
}

void enqueue(const Context& context, const RowDots& dots) { launch(context, rowDots, warpPerRow(dots.a.rows), dots); }

void enqueue(const Context& context, const Softmax& softmax) {
  launch(context, softmaxRows, warpPerRow(softmax.logits.rows), softmax);
}

void enqueue(const Context& context, const SoftmaxBackward& backward) {
  launch(context, softmaxRowsBackward, warpPerRow(backward.probabilities.rows), backward);
}

void enqueue(const Context& context, const SmoothL1& loss) {
  launch(context, smoothL1, warpPerRow(loss.values.rows), loss);
}

void enqueue(const Context& context, const RankMask& rank) {
  LaunchShape shape = warpPerRow(rank.segments.count);
  shape.grid.y = ceilDiv(rank.segments.longest, kWarpSize);
  launch(context, rankRows, shape, rank);
}

void enqueue(const Context& context, const RankMaskBackward& backward) {
  launch(context, rankRowsBackward, warpPerRow(backward.segments.count), backward);
}

}  // namespace skiplane::cuda
