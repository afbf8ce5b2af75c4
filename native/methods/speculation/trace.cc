#include "methods/speculation/trace.h"

namespace skiplane::speculation {

Trace Trace::of(const Pass& pass, const Decoder& model, const KvCache& cache, int first, std::optional<int32_t> next) {
  Device& device = pass.device;
  Trace trace;
  std::vector<int32_t> slots;
  const Opened* opened = first == 0 ? cache.opened() : nullptr;
  if (opened != nullptr) {
    slots = opened->lastSlots;
    for (size_t row = 0; row < slots.size(); ++row)
      trace.kinds.push_back(opened->arePatches[row]          ? RowKind::Patch
                            : slots[row] < opened->textStart ? RowKind::Text
                                                             : RowKind::Question);
    first = opened->slots;
  }
  const auto openingRows = static_cast<int>(slots.size());
  std::vector<int32_t> tokens(cache.tokens().begin() + first, cache.tokens().begin() + cache.trunk());
  for (int slot = first; slot < cache.trunk(); ++slot) slots.push_back(slot);
  if (next) {
    tokens.push_back(*next);
    slots.push_back(-1);
  }
  trace.kinds.resize(slots.size(), RowKind::Text);

  const int width = model.config().block.width;
  const auto rows = static_cast<int>(slots.size());
  trace.embeddings = device.matrix(rows, width, DType::F32);
  if (opened != nullptr) device.place(opened->inputs, trace.embeddings, 0);
  if (!tokens.empty()) device.place(device.upload(model.embeddingsOf(tokens), width), trace.embeddings, openingRows);
  const Tensor outputs = device.gather(cache.outputs(0, cache.trunk()), device.upload(slots), DType::F32);
  trace.features = model.features(pass, constant(Rows::ofLengths(device, {rows}), outputs)).value;
  return trace;
}

Traces::Traces(Device& device, const std::vector<const Trace*>& traces) {
  std::vector<int32_t> lengths;
  for (const Trace* trace : traces) {
    lengths.push_back(trace->features.rows());
    kinds.insert(kinds.end(), trace->kinds.begin(), trace->kinds.end());
  }
  const RowsPtr rows = Rows::ofLengths(device, lengths);
  const auto joined = [&](Tensor Trace::*part) {
    const Tensor& first = traces.front()->*part;
    if (traces.size() == 1) return constant(rows, first);
    const Tensor all = device.matrix(rows->count(), first.columns(), first.type());
    for (int index = 0; index < rows->segmentCount(); ++index)
      device.place(traces[index]->*part, all, rows->offset(index));
    return constant(rows, all);
  };
  pairs = {joined(&Trace::embeddings), joined(&Trace::features)};
}

RowsPtr Traces::rowsOf(RowKind kind) const {
  std::vector<int32_t> index;
  for (int32_t row = 0; row < static_cast<int32_t>(kinds.size()); ++row) {
    if (kinds[row] == kind) index.push_back(row);
  }
  return pairs.features.rows->keepRows(index);
}

}  // namespace skiplane::speculation
