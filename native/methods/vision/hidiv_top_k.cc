#include "methods/vision/hidiv_top_k.h"

#include "model/ops/selection.h"

namespace skiplane::vision {
namespace {

// Every element of row r is factor * numbers[r].
Tensor widened(Device& device, const Tensor& numbers, int columns, float factor) {
  const Tensor row = device.upload(std::vector(columns, factor), columns);
  const Tensor first = device.zeros(numbers.rows(), 1, DType::I32);
  Tensor wide = device.matrix(numbers.rows(), columns, DType::F32);
  device.run(GatherRows{row.view(), first.data<int32_t>(), numbers.data<float>(), {}, {}, wide.view()});
  return wide;
}

// A probability's gradient is its query's weight times its key's gradient, over the heads. So it is in an attention
// whose values are the keys' gradients, and whose result's gradient is the weights, spread over a row.
void scoreBackward(Sweep& sweep, const Attended& side, const Tensor& weights, const Tensor& gradient) {
  Device& device = sweep.device();
  const Tensor& queries = side.queries.value;
  const Tensor values = widened(device, gradient, side.keys().columns, 1);
  const Tensor outGradient = widened(device, weights, queries.columns(), 1 / static_cast<float>(queries.columns()));
  const AttentionInputs inputs{queries.view(),
                               side.keys(),
                               values.view(),
                               side.queries.rows->deviceSegments(),
                               side.keyValues.rows->deviceSegments(),
                               side.shape.heads,
                               side.shape.scale,
                               {}};
  const Tensor out = device.matrixLike(queries);
  const Tensor logSums = device.matrix(queries.rows(), side.shape.heads, DType::F32);
  device.run(Attention{inputs, out.view(), logSums.data<float>()});

  const Tensor queryGradient = device.matrixLike(queries);
  const Tensor keyValueGradient = device.zeros(values.rows(), 2 * values.columns(), DType::F32);
  const Tensor unused = device.matrixLike(values);
  device.run(AttentionBackward{inputs, out.view(), logSums.data<float>(), outGradient.view(), queryGradient.view(),
                               keysOf(keyValueGradient), unused.view()});
  sweep.add(side.queries, queryGradient);
  sweep.add(side.keyValues, keyValueGradient);
}

}  // namespace

Var attentionScores(const Pass& pass, const Attended& attended, const RowsPtr& queryRows, const RowsPtr& keyRows,
                    const std::vector<float>& weights) {
  const Attended side{attended.shape, selectRows(pass, attended.queries, queryRows, DType::F32),
                      selectRows(pass, attended.keyValues, keyRows, DType::F32)};
  std::vector<int32_t> ends;
  for (int segment = 0; segment < queryRows->segmentCount(); ++segment) {
    for (int row = 0; row < queryRows->length(segment); ++row)
      ends.insert(ends.end(), {keyRows->offset(segment), keyRows->offset(segment + 1)});
  }
  const Tensor ranges = pass.device.upload(ends, 2);
  const Tensor deviceWeights = pass.device.upload(weights);
  Var scores = pass.result(keyRows, 1, DType::F32);
  pass.device.run(AttentionWeights{side.queries.value.view(), side.keys(), side.shape.heads, side.shape.scale,
                                   ranges.data<int32_t>(), deviceWeights.data<float>(), scores.value.data<float>()});
  pass.record(scores, [side, deviceWeights](Sweep& sweep, const Tensor& gradient) {
    scoreBackward(sweep, side, deviceWeights, gradient);
  });
  return scores;
}

Ranking rankMask(const Pass& pass, const Var& scores, const Var& ratios) {
  Ranking ranking{pass.result(scores.rows, 1, DType::F32), pass.device.matrix(scores.rows->count(), 1, DType::I32)};
  pass.device.run(RankMask{scores.value.data<float>(), scores.rows->deviceSegments(), ratios.value.data<float>(),
                           ranking.places.data<int32_t>(), ranking.mask.value.data<float>()});
  pass.record(ranking.mask, [mask = ranking.mask.value, scored = scores.node(), cut = ratios.node()](
                                Sweep& sweep, const Tensor& gradient) {
    const Tensor scoreGradient = sweep.device().matrixLike(mask);
    const Tensor ratioGradient = sweep.device().matrix(scored.rows->segmentCount(), 1, DType::F32);
    sweep.device().run(RankMaskBackward{mask.data<float>(), gradient.data<float>(), scored.rows->deviceSegments(),
                                        scoreGradient.data<float>(), ratioGradient.data<float>()});
    sweep.add(scored, scoreGradient);
    sweep.add(cut, ratioGradient);
  });
  return ranking;
}

Var passThrough(const Pass& pass, const Var& input, const Var& mask) {
  const Node byRow = selectRows(pass, mask, input.rows).node();
  Var out = pass.result(input.rows, input.value);
  pass.record(out, [input, byRow](Sweep& sweep, const Tensor& gradient) {
    const Tensor dots = sweep.device().matrix(gradient.rows(), 1, DType::F32);
    sweep.device().run(RowDots{gradient.view(), input.value.view(), dots.data<float>()});
    sweep.add(byRow, dots);
    sweep.add(input, gradient);
  });
  return out;
}

}  // namespace skiplane::vision
