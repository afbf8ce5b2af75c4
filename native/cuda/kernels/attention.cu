// Attention with an online softmax, so that scores exist only in registers: Dao, "FlashAttention-2: Faster Attention
// with Better Parallelism and Work Partitioning" (2023).
#include <cfloat>

#include "cuda/kernels/attention_tiles.cuh"

namespace skiplane::cuda {
namespace {

template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads, Tiling::kLeastBlocks) attend(const Attention attention) {
  using Row = typename Tiling::Row;
  using Scores = Fragment<Tiling::kStreamRows>;
  auto& shared = dynamicShared<typename Tiling::template Shared<1>>();
  const AttentionInputs& inputs = attention.inputs;
  const HeadBlock<Tiling, Side::Queries> block(inputs);
  if (block.own.count <= 0) return;
  block.fetch(shared.own[0], inputs.queries, block.own);

  const Mask mask(inputs.dropout);
  uint32_t maskKeys[2];
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    maskKeys[half] = Scores::rowOf(half) < block.warp.count ? mask.keyOf(block.warp.first + Scores::rowOf(half)) : 0;
  }

  const float exponentScale = inputs.scale * kLog2E;
  float largest[2] = {-FLT_MAX, -FLT_MAX};  // finite, since the mask may hide a whole tile from a row
  float sums[2] = {};                       // this lane's part, relative to `largest`
  Fragment<Tiling::kResultWidth> out;
  const auto addTile = [&](const Row* keys, const Row* values, int offset, int count) {
    Scores scores = dotRows<Tiling::kStreamRows>(shared.own[0] + block.warpOffset(), keys, count);
    float peak[2] = {largest[0], largest[1]};
    Scores::forEach([&](int group, int i, int half, int key) {
      if (key >= count || block.isHidden(half, offset + key)) scores.values[group][i] = -INFINITY;
      peak[half] = fmaxf(peak[half], scores.values[group][i]);
    });

    float shrink[2];
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      peak[half] = largestOverLanes<kRowLanes>(peak[half]);
      shrink[half] = exp2f((largest[half] - peak[half]) * exponentScale);
      largest[half] = peak[half];
      sums[half] *= shrink[half];
    }
    out.forEach([&](int group, int i, int half, int /*column*/) { out.values[group][i] *= shrink[half]; });
    Scores::forEach([&](int group, int i, int half, int /*key*/) {
      float& weight = scores.values[group][i];
      weight = exp2f((weight - largest[half]) * exponentScale);
      sums[half] += weight;
    });
    if (mask.drops()) {
      const int firstColumn = block.head() * block.others.count + offset;
      Scores::forEach([&](int group, int i, int half, int key) {
        scores.values[group][i] *= mask.factor(maskKeys[half], firstColumn + key);
      });
    }
    addWeightedRows(out, scores, values, count, block.firstColumn());
  };
  block.stream(shared, inputs.keys, inputs.values, block.head() / groupOf(inputs), addTile);
  if (block.warp.count <= 0) return;

  float reciprocals[2];
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    const float sum = sumOverLanes<kRowLanes>(sums[half]);
    reciprocals[half] = 1.F / sum;
    const int row = Scores::rowOf(half);
    if (attention.logSums != nullptr && block.firstColumn() == 0 && row < block.warp.count &&
        laneOfThread() % kRowLanes == 0) {
      attention.logSums[static_cast<int64_t>(block.warp.first + row) * inputs.heads + block.head()] =
          fmaf(largest[half], inputs.scale, logf(sum));
    }
  }
  out.forEach([&](int group, int i, int half, int /*column*/) { out.values[group][i] *= reciprocals[half]; });
  block.store(attention.out, out, shared.own[0]);
}

}  // namespace

void enqueue(const Context& context, const Attention& attention) {
  const AttentionInputs& inputs = attention.inputs;
  withHeadTiling(inputs, [&](auto tiling) {
    using Tiling = decltype(tiling);
    launch(context, attend<Tiling>, Tiling::template shape<1>(inputs.querySegments, inputs.heads), attention);
  });
}

}  // namespace skiplane::cuda
