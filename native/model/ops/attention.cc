#include "model/ops/attention.h"

#include <cmath>

#include "model/cache_access.h"
#include "model/ops/columns.h"
#include "model/ops/selection.h"

namespace skiplane {
namespace {

// AttentionInputs::ranges, or nothing unless the attention is causal.
Tensor rangesOf(Device& device, const Rows& queries, const Rows& keys, const AttentionShape& shape) {
  if (!shape.causal) return {};
  std::vector<int32_t> ranges;
  ranges.reserve(2 * static_cast<size_t>(queries.count()));
  for (int segment = 0; segment < queries.segmentCount(); ++segment) {
    const int32_t* given = &keys.positions()[keys.offset(segment)];
    for (int row = queries.offset(segment), first = 0, end = 0; row < queries.offset(segment + 1); ++row) {
      const int position = queries.positions()[row];
      while (end < keys.length(segment) && given[end] <= position) ++end;
      while (shape.window > 0 && first < end - 1 && given[first] < position - shape.window) ++first;
      ranges.insert(ranges.end(), {first, end});
    }
  }
  return device.upload(ranges, 2);
}

AttentionInputs inputsOf(const Tensor& queries, const Rows& queryRows, const Tensor& keyValues, const Rows& keyRows,
                         const AttentionShape& shape, DropoutSite dropout, const Tensor& ranges = {}) {
  const int headWidth = queries.columns() / shape.heads;
  return {queries.view(),
          keysOf(keyValues),
          valuesOf(keyValues),
          queryRows.deviceSegments(),
          keyRows.deviceSegments(),
          shape.heads,
          shape.scale > 0 ? shape.scale : 1.F / std::sqrt(static_cast<float>(headWidth)),
          dropout.on(queryRows),
          shape.causal ? 0 : shape.window,
          shape.globalFirst,
          ranges.data<int32_t>()};
}

// Of the first `columns`.
Var normalizeHeads(const Pass& pass, const Var& input, int columns, const LayerNorm& layer) {
  const int rest = input.value.columns() - columns;
  const RowsPtr heads = Rows::ofLengths(pass.device, {input.rows->count() * (columns / layer.gain->info().columns)});
  const Var apart = reshape(pass, rest == 0 ? input : takeColumns(pass, input, 0, columns), heads);
  const Var normed = reshape(pass, norm(pass, apart, {}, nullptr, layer), input.rows);
  return rest == 0 ? normed : joinColumns(pass, normed, takeColumns(pass, input, columns, rest));
}

// Gives the first `columns` their norm, if any, and turns them. Their gradient is turned back once it is whole.
void prepareHeads(const Pass& pass, Var& heads, int columns, int headWidth, const AttentionShape& shape,
                  const std::optional<LayerNorm>& norm) {
  if (norm) heads = normalizeHeads(pass, heads, columns, *norm);
  if (!shape.rotary) return;
  const auto rotate = [=, table = shape.rotary](Device& device, const Tensor& values, const Rows& rows, bool back) {
    device.run(Rotate{sliceColumns(values.view(), 0, columns), rows.devicePositions(),
                      table->covering(rows.positions()), back, headWidth});
  };
  rotate(pass.device, heads.value, *heads.rows, false);
  pass.record(heads, [rotate, node = heads.node()](Sweep& sweep, const Tensor& gradient) {
    rotate(sweep.device(), gradient, sweep.narrow(node.rows), true);
    sweep.add(node, gradient);
  });
}

Var attendThroughCache(const Pass& pass, const Var& queries, const Var& keyValues, const AttentionShape& shape) {
  CacheAccess& cache = *pass.cache;
  cache.admit(shape.layer, *keyValues.rows);
  const CachePages pages = cache.pagesOf(shape.layer);
  const auto place = [&](const View& heads, const RowsPtr& rows,
                         const std::optional<LayerNorm>& norm) -> const PlacedRows& {
    const PlacedRows& placed = cache.place(rows, shape.layer, shape.window);
    turn(pass.device, heads, pages.headWidth, shape, norm, placed.positions, placed.devicePositions);
    return placed;
  };
  const PlacedRows& keys = place(keysOf(keyValues.value), keyValues.rows, shape.keyNorm);
  const PlacedRows& asking = place(queries.value.view(), queries.rows, shape.queryNorm);
  Var out = pass.result(queries.rows, pass.device.matrixLike(queries.value));
  pass.device.run(StoreCached{keysOf(keyValues.value), valuesOf(keyValues.value), keys.rows.data<CachedRow>(), pages});
  const Tensor logSums =
      cache.hasPacked(shape.layer) ? pass.device.matrix(out.value.rows(), shape.heads, DType::F32) : Tensor();
  pass.device.run(CachedAttention{queries.value.view(), asking.rows.data<CachedRow>(), queries.rows->deviceSegments(),
                                  asking.paths.data<int32_t>(), pages, shape.scale, asking.mostSlots, out.value.view(),
                                  logSums.data<float>()});
  if (logSums) cache.attendPacked(shape.layer, queries, out.value, logSums);
  return out;
}

// `weights` has the rows of `keyValues`, which are those before the mask.
void recordInfluence(const Pass& pass, const Var& queries, const Var& keyValues, const Var& out, const Tensor& logSums,
                     const AttentionShape& shape, const Node& weights) {
  pass.record(out, [=](Sweep& sweep, const Tensor& gradient) {
    const Tensor ownQueries = sweep.narrow(queries.value, queries.rows);
    const Tensor ownKeyValues = sweep.narrow(keyValues.value, keyValues.rows);
    const Tensor ownOut = sweep.narrow(out.value, queries.rows);
    const Tensor ownLogSums = sweep.narrow(logSums, queries.rows);
    const Tensor influence = sweep.device().matrix(ownKeyValues.rows(), 1, DType::F32);
    sweep.device().run(AttentionInfluence{
        inputsOf(ownQueries, sweep.narrow(queries.rows), ownKeyValues, sweep.narrow(keyValues.rows), shape, {}),
        ownOut.view(), ownLogSums.data<float>(), gradient.view(), influence.data<float>()});
    sweep.add(weights, influence);
    sweep.add(out, gradient);
  });
}

}  // namespace

void turn(Device& device, const View& heads, int headWidth, const AttentionShape& shape,
          const std::optional<LayerNorm>& norm, const std::vector<int32_t>& positions, Tensor devicePositions) {
  if (!shape.rotary) return;
  if (!devicePositions) devicePositions = device.upload(positions);
  device.run(Rotate{heads, devicePositions.data<int32_t>(), shape.rotary->covering(positions), false, headWidth,
                    norm ? norm->gain->value().data<float>() : nullptr, norm ? norm->epsilon : 0});
}

Var attention(const Pass& pass, Var& queries, Var& allKeyValues, const AttentionShape& shape, DropoutSite dropout,
              const KeyMask* mask) {
  if (pass.cache != nullptr) return attendThroughCache(pass, queries, allKeyValues, shape);
  const int headWidth = queries.value.columns() / shape.heads;
  prepareHeads(pass, queries, queries.value.columns(), headWidth, shape, shape.queryNorm);
  prepareHeads(pass, allKeyValues, allKeyValues.value.columns() / 2, headWidth, shape, shape.keyNorm);
  const Var keyValues =
      mask == nullptr ? allKeyValues : selectRows(pass, allKeyValues, allKeyValues.rows->keepTokensOf(*mask->kept));
  Var out = pass.result(queries.rows, pass.device.matrixLike(queries.value));
  const Tensor logSums = pass.forBackward(out.value.rows(), shape.heads, DType::F32);
  const Tensor ranges = rangesOf(pass.device, *queries.rows, *keyValues.rows, shape);
  pass.device.run(
      Attention{inputsOf(queries.value, *queries.rows, keyValues.value, *keyValues.rows, shape, dropout, ranges),
                out.value.view(), logSums.data<float>()});

  pass.record(out, [=](Sweep& sweep, const Tensor& gradient) {
    const Tensor ownQueries = sweep.narrow(queries.value, queries.rows);
    const Tensor ownKeyValues = sweep.narrow(keyValues.value, keyValues.rows);
    const Tensor ownOut = sweep.narrow(out.value, queries.rows);
    const Tensor ownLogSums = sweep.narrow(logSums, queries.rows);
    const Tensor ownRanges = ranges ? sweep.narrow(ranges, queries.rows) : Tensor();
    const Tensor queryGradient = sweep.device().matrixLike(ownQueries);
    const Tensor keyValueGradient = sweep.device().matrixLike(ownKeyValues);
    sweep.device().run(AttentionBackward{inputsOf(ownQueries, sweep.narrow(queries.rows), ownKeyValues,
                                                  sweep.narrow(keyValues.rows), shape, dropout, ownRanges),
                                         ownOut.view(), ownLogSums.data<float>(), gradient.view(), queryGradient.view(),
                                         keysOf(keyValueGradient), valuesOf(keyValueGradient)});
    sweep.add(queries, queryGradient);
    sweep.add(keyValues, keyValueGradient);
  });
  if (mask != nullptr)
    recordInfluence(pass, queries, allKeyValues, out, logSums, shape,
                    selectRows(pass, mask->weights, allKeyValues.rows));
  return out;
}

}  // namespace skiplane
