// The gradients of attention, from probabilities that are computed again tile by tile. One kernel owns the queries and
// another the keys, so that every sum has one owner and one order: a single kernel would need atomics.
#include "cuda/kernels/attention_tiles.cuh"

namespace skiplane::cuda {
namespace {

// What the first kernel finds for a query of a head, and leaves for the second in [heads, query rows].
struct alignas(16) QueryFacts {
  float logSum = 0;
  float meanGradient = 0;  // of its probabilities, weighted by them
  uint32_t maskKey = 0;
};

// Turns a score into its weight on the values, and that weight's gradient into the score's.
SKIPLANE_DEVICE void differentiate(float& score, float& gradient, const QueryFacts& query, float scale, float factor) {
  const float probability = exp2f(fmaf(score, scale, -query.logSum) * kLog2E);
  score = probability * factor;
  gradient = probability * fmaf(gradient, factor, -query.meanGradient) * scale;
}

template <class Tiling>
SKIPLANE_DEVICE QueryFacts factsOf(const AttentionBackward& backward, const HeadBlock<Tiling, Side::Queries>& block,
                                   int half) {
  const int offset = Fragment<8>::rowOf(half);
  const int row = block.warp.first + offset;
  const View out = block.headOf(backward.out);
  const View outGradient = block.headOf(backward.outGradient);
  QueryFacts facts;
  if (offset < block.warp.count) {
    facts.logSum = backward.logSums[static_cast<int64_t>(row) * backward.inputs.heads + block.head()];
    facts.maskKey = Mask(backward.inputs.dropout).keyOf(row);
#pragma unroll 1
    for (int column = laneOfThread() % kRowLanes * kQuad; column < out.columns; column += kRowLanes * kQuad) {
      facts.meanGradient += total(loadQuad(out, row, column) * loadQuad(outGradient, row, column));
    }
  }
  facts.meanGradient = sumOverLanes<kRowLanes>(facts.meanGradient);
  return facts;
}

template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads, Tiling::kLeastBlocks)
    queryGradients(const AttentionBackward backward, QueryFacts* facts) {
  using Row = typename Tiling::Row;
  using Scores = Fragment<Tiling::kStreamRows>;
  auto& shared = dynamicShared<typename Tiling::template Shared<2>>();
  const AttentionInputs& inputs = backward.inputs;
  const HeadBlock<Tiling, Side::Queries> block(inputs);
  if (block.own.count <= 0) return;
  block.fetch(shared.own[0], inputs.queries, block.own);
  block.fetch(shared.own[1], backward.outGradient, block.own);

  const QueryFacts queries[2] = {factsOf(backward, block, 0), factsOf(backward, block, 1)};
  facts += static_cast<int64_t>(block.head()) * inputs.queries.rows + block.warp.first;
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    const int row = Scores::rowOf(half);
    if (block.firstColumn() == 0 && row < block.warp.count && laneOfThread() % kRowLanes == 0)
      facts[row] = queries[half];
  }

  const Mask mask(inputs.dropout);
  Fragment<Tiling::kResultWidth> queryGradient;
  const auto addTile = [&](const Row* keys, const Row* values, int offset, int count) {
    Scores scores = dotRows<Tiling::kStreamRows>(shared.own[0] + block.warpOffset(), keys, count);
    Scores gradients = dotRows<Tiling::kStreamRows>(shared.own[1] + block.warpOffset(), values, count);
    const int firstColumn = block.head() * block.others.count + offset;
    Scores::forEach([&](int group, int i, int half, int key) {
      if (key >= count) return;  // its dot products are zeros
      const float factor = mask.drops() ? mask.factor(queries[half].maskKey, firstColumn + key) : 1.F;
      if (block.isHidden(half, offset + key)) scores.values[group][i] = -INFINITY;
      differentiate(scores.values[group][i], gradients.values[group][i], queries[half], inputs.scale, factor);
    });
    addWeightedRows(queryGradient, gradients, keys, count, block.firstColumn());
  };
  block.stream(shared, inputs.keys, inputs.values, block.head() / groupOf(inputs), addTile);
  if (block.warp.count > 0) block.store(backward.queryGradient, queryGradient, shared.own[0]);
}

// Here a Fragment's rows are keys and its columns queries. The heads of a group are streamed one after another.
template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads, Tiling::kLeastBlocks)
    keyValueGradients(const AttentionBackward backward, const QueryFacts* __restrict__ facts) {
  using Row = typename Tiling::Row;
  using Scores = Fragment<Tiling::kStreamRows>;
  auto& shared = dynamicShared<typename Tiling::template Shared<2>>();
  const AttentionInputs& inputs = backward.inputs;
  const HeadBlock<Tiling, Side::Keys> block(inputs);
  if (block.own.count <= 0) return;
  block.fetch(shared.own[0], inputs.keys, block.own);
  block.fetch(shared.own[1], inputs.values, block.own);

  int head = block.head() * groupOf(inputs);
  facts += static_cast<int64_t>(head) * inputs.queries.rows + block.others.first;
  const Mask mask(inputs.dropout);
  Fragment<Tiling::kResultWidth> keyGradient;
  Fragment<Tiling::kResultWidth> valueGradient;
  const auto addTile = [&](const Row* queries, const Row* outGradients, int offset, int count) {
    Scores scores = dotRows<Tiling::kStreamRows>(shared.own[0] + block.warpOffset(), queries, count);
    Scores gradients = dotRows<Tiling::kStreamRows>(shared.own[1] + block.warpOffset(), outGradients, count);
    const int firstColumn = head * block.segment.count + block.warp.first - block.segment.first;
    Scores::forEach([&](int group, int i, int half, int column) {
      if (half != 0 || column >= count) return;  // both halves of a column share its facts
      const QueryFacts query = facts[offset + column];
#pragma unroll
      for (int j = i; j < 4; j += 2) {
        const float factor = mask.drops() ? mask.factor(query.maskKey, firstColumn + Scores::rowOf(j / 2)) : 1.F;
        if (block.isHidden(j / 2, offset + column)) scores.values[group][j] = -INFINITY;
        differentiate(scores.values[group][j], gradients.values[group][j], query, inputs.scale, factor);
      }
    });
    addWeightedRows(valueGradient, scores, outGradients, count, block.firstColumn());
    addWeightedRows(keyGradient, gradients, queries, count, block.firstColumn());
  };
#pragma unroll 1
  for (; head < (block.head() + 1) * groupOf(inputs); ++head, facts += inputs.queries.rows) {
    block.stream(shared, inputs.queries, backward.outGradient, head, addTile);
  }
  if (block.warp.count <= 0) return;
  block.store(backward.keyGradient, keyGradient, shared.own[0]);
  block.store(backward.valueGradient, valueGradient, shared.own[1]);
}

// A thread takes a query of a head.
__global__ void __launch_bounds__(kRowThreads) listQueryFacts(const AttentionInfluence influence, QueryFacts* facts) {
  const int row = rowOfWarp() * kWarpSize + threadIdx.x;
  const int head = blockIdx.y;
  const int heads = influence.inputs.heads;
  if (row >= influence.out.rows) return;
  View out = influence.out;
  const int width = out.columns / heads;
  out.columns = (head + 1) * width;
  QueryFacts query{influence.logSums[static_cast<int64_t>(row) * heads + head]};
  View outGradient = influence.outGradient;
  outGradient.columns = out.columns;
#pragma unroll 1
  for (int column = head * width; column < out.columns; column += kQuad)
    query.meanGradient += total(loadQuad(out, row, column) * loadQuad(outGradient, row, column));
  facts[static_cast<int64_t>(head) * out.rows + row] = query;
}

// Laid out as keyValueGradients is. `byHead` is [heads, key rows].
template <class Tiling>
__global__ void __launch_bounds__(Tiling::kThreads, Tiling::kLeastBlocks)
    keyInfluences(const AttentionInfluence influence, const QueryFacts* __restrict__ facts, const View byHead) {
  using Row = typename Tiling::Row;
  using Scores = Fragment<Tiling::kStreamRows>;
  auto& shared = dynamicShared<typename Tiling::template Shared<2>>();
  const AttentionInputs& inputs = influence.inputs;
  const HeadBlock<Tiling, Side::Keys> block(inputs);
  if (block.own.count <= 0) return;
  block.fetch(shared.own[0], inputs.keys, block.own);
  block.fetch(shared.own[1], inputs.values, block.own);

  facts += static_cast<int64_t>(block.head()) * inputs.queries.rows + block.others.first;
  float sums[2] = {};
  const auto addTile = [&](const Row* queries, const Row* outGradients, int offset, int count) {
    const Scores scores = dotRows<Tiling::kStreamRows>(shared.own[0] + block.warpOffset(), queries, count);
    const Scores gradients = dotRows<Tiling::kStreamRows>(shared.own[1] + block.warpOffset(), outGradients, count);
    Scores::forEach([&](int group, int i, int half, int column) {
      if (column >= count) return;
      const QueryFacts query = facts[offset + column];
      const float share = exp2f(fminf(0, fmaf(scores.values[group][i], inputs.scale, -query.logSum)) * kLog2E);
      sums[half] = fmaf(share, gradients.values[group][i] - query.meanGradient, sums[half]);
    });
  };
  block.stream(shared, inputs.queries, influence.outGradient, block.head(), addTile);
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    const float sum = sumOverLanes<kRowLanes>(sums[half]);
    if (Scores::rowOf(half) < block.warp.count && laneOfThread() % kRowLanes == 0)
      *elementAt<float>(byHead, block.head(), block.warp.first + Scores::rowOf(half)) = sum;
  }
}

}  // namespace

void enqueue(const Context& context, const AttentionInfluence& influence) {
  const AttentionInputs& inputs = influence.inputs;
  const auto facts = scratchArray<QueryFacts>(context, static_cast<size_t>(inputs.heads) * inputs.queries.rows);
  const Tensor byHead = scratchMatrix(context, inputs.heads, inputs.keys.rows);
  LaunchShape queries = warpPerRow(ceilDiv(inputs.queries.rows, int{kWarpSize}));
  queries.grid.y = inputs.heads;
  launch(context, listQueryFacts, queries, influence, facts.get());
  withHeadTiling<128>(inputs, [&](auto tiling) {
    using Tiling = decltype(tiling);
    launch(context, keyInfluences<Tiling>, Tiling::template shape<2>(inputs.keySegments, inputs.heads), influence,
           facts.get(), byHead.view());
  });
  enqueue(context, SumColumns{byHead.view(), influence.influence});
}

void enqueue(const Context& context, const AttentionBackward& backward) {
  const AttentionInputs& inputs = backward.inputs;
  const auto facts = scratchArray<QueryFacts>(context, static_cast<size_t>(inputs.heads) * inputs.queries.rows);
  withHeadTiling(inputs, [&](auto tiling) {
    using Tiling = decltype(tiling);
    launch(context, queryGradients<Tiling>, Tiling::template shape<2>(inputs.querySegments, inputs.heads), backward,
           facts.get());
    launch(context, keyValueGradients<Tiling>,
           Tiling::template shape<2>(inputs.keySegments, inputs.heads / groupOf(inputs)), backward, facts.get());
  });
}

}  // namespace skiplane::cuda
