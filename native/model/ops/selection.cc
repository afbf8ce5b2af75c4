#include "model/ops/selection.h"

#include <algorithm>
#include <numeric>

#include "model/ops/residual.h"

namespace skiplane {
namespace {

// Adds scales[r] * gradient[index[r]] to row r of the node's gradient. `scales` may be empty.
void spread(Sweep& sweep, const Tensor& gradient, const std::vector<int32_t>& index, const std::vector<float>& scales,
            const Node& node, DType type) {
  const Tensor deviceIndex = sweep.device().upload(index);
  const Tensor deviceScales = scales.empty() ? Tensor() : sweep.device().upload(scales);
  const Sweep::Target target = sweep.target(node, gradient.columns(), type);
  sweep.device().run(GatherRows{
      gradient.view(), deviceIndex.data<int32_t>(), deviceScales.data<float>(), {}, target.previous, target.out});
}

}  // namespace

Var selectRows(const Pass& pass, const Var& input, const RowsPtr& rows, DType type, Tensor index) {
  if (rows == input.rows && type == input.value.type()) return input;
  if (index) {
    index = index.slice(0, rows->count());
  } else if (rows != input.rows) {
    index = pass.device.upload(rows->indexIn(*input.rows));
  }
  if (input.id < 0) return constant(rows, pass.device.gather(input.value, index, type));
  Var out = pass.result(rows, pass.device.gather(input.value, index, type));
  pass.record(out, [rows, from = input.node(), fromType = input.value.type()](Sweep& sweep, const Tensor& gradient) {
    spread(sweep, gradient, sweep.narrow(from.rows).indexIn(sweep.narrow(rows)), {}, from, fromType);
  });
  return out;
}

Var spliceRows(const Pass& pass, const Var& some, const Var& others, const RowsPtr& rows) {
  const Var rest = selectRows(pass, others, rows);
  return dropAndAdd(pass, selectRows(pass, some, rows), {}, &rest);
}

Var takeRows(const Pass& pass, const Var& input, const RowsPtr& rows, const std::vector<int32_t>& index) {
  Tensor taken = pass.device.gather(input.value, pass.device.upload(index), input.value.type());
  if (input.id < 0) return constant(rows, std::move(taken));
  Var out = pass.result(rows, std::move(taken));
  pass.record(out, [index, from = input.node()](Sweep& sweep, const Tensor& gradient) {
    std::vector<int32_t> takers(from.rows->count(), -1);
    for (int32_t row = 0; row < gradient.rows(); ++row) {
      if (index[row] >= 0) takers[index[row]] = row;
    }
    spread(sweep, gradient, takers, {}, from, gradient.type());
  });
  return out;
}

Var mergeRows(const Pass& pass, const Var& input, const RowsPtr& rows, const std::vector<int32_t>& owners) {
  std::vector<int32_t> offsets(rows->count() + 1);
  for (const int32_t owner : owners) ++offsets[owner + 1];
  const int32_t largest = *std::max_element(offsets.begin(), offsets.end());
  std::partial_sum(offsets.begin(), offsets.end(), offsets.begin());
  std::vector<int32_t> members(owners.size());
  std::vector<int32_t> next = offsets;
  for (int32_t row = 0; row < input.rows->count(); ++row) members[next[owners[row]]++] = row;

  const Tensor deviceMembers = pass.device.upload(members);
  const Tensor deviceOffsets = pass.device.upload(offsets);
  Var means = pass.result(rows, input.value.columns(), DType::F32);
  pass.device.run(SumSegments{input.value.view(),
                              deviceMembers.data<int32_t>(),
                              {deviceOffsets.data<int32_t>(), rows->count(), largest},
                              true,
                              means.value.view()});
  pass.record(means, [=, from = input.node(), fromType = input.value.type()](Sweep& sweep, const Tensor& gradient) {
    const std::vector<int32_t> placeInSweep = rows->indexIn(sweep.narrow(rows));
    std::vector<int32_t> index;
    std::vector<float> scales;
    for (const int32_t row : sweep.narrow(from.rows).indexIn(*from.rows)) {
      index.push_back(placeInSweep[owners[row]]);
      scales.push_back(1.F / static_cast<float>(offsets[owners[row] + 1] - offsets[owners[row]]));
    }
    spread(sweep, gradient, index, scales, from, fromType);
  });
  return selectRows(pass, means, rows, input.value.type());
}

Var meanOfRows(const Pass& pass, const Var& input) {
  Var out = pass.result(input.rows->firstRows(), input.value.columns(), DType::F32);
  pass.device.run(SumSegments{input.value.view(), nullptr, input.rows->deviceSegments(), true, out.value.view()});
  pass.record(out, [from = input.node(), fromType = input.value.type()](Sweep& sweep, const Tensor& gradient) {
    const Rows& rows = sweep.narrow(from.rows);
    std::vector<int32_t> index;
    std::vector<float> scales;
    for (int segment = 0; segment < rows.segmentCount(); ++segment) {
      index.insert(index.end(), rows.length(segment), segment);
      scales.insert(scales.end(), rows.length(segment), 1.F / static_cast<float>(rows.length(segment)));
    }
    spread(sweep, gradient, index, scales, from, fromType);
  });
  return out;
}

}  // namespace skiplane
