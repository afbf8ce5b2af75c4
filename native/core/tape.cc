#include "core/tape.h"

namespace skiplane {

const Sweep::Subset& Sweep::subsetOf(const RowsPtr& rows) {
  Subset& subset = subsets_[rows];
  if (!subset.rows) {
    subset.rows = members_.empty() ? rows : rows->keepSequences(members_);
    if (subset.rows != rows) subset.index = device_.upload(subset.rows->indexIn(*rows));
  }
  return subset;
}

Tensor Sweep::narrow(const Tensor& saved, const RowsPtr& rows) {
  const Tensor& index = subsetOf(rows).index;
  return index ? device_.gather(saved, index, saved.type()) : saved;
}

Sweep::Target Sweep::targetIn(Tensor& gradient, int rows, int columns, DType type) {
  if (gradient) return {gradient.view(), gradient.view()};
  gradient = device_.matrix(rows, columns, type);
  return {gradient.view(), {}};
}

Sweep::Target Sweep::target(const Node& node, int columns, DType type) {
  return targetIn(node.id < 0 ? unwanted_[-1] = {} : pending_[node.id], narrow(node.rows).count(), columns, type);
}

Sweep::Target Sweep::target(Parameter& parameter) {
  Tensor& gradient = parameter.isFrozen ? unwanted_[parameter.index()] : gradients_[parameter.index()].values;
  return targetIn(gradient, parameter.info().rows, parameter.info().columns, DType::F32);
}

void Sweep::add(const Node& node, const Tensor& gradient) {
  if (node.id < 0) return;
  Tensor& sum = pending_[node.id];
  if (!sum) {
    sum = gradient;
    return;
  }
  GatherRows addition;
  addition.input = gradient.view();
  addition.addend = addition.out = sum.view();
  device_.run(addition);
}

Tensor Sweep::take(const Node& node) {
  auto entry = pending_.extract(node.id);
  return entry ? std::move(entry.mapped()) : Tensor();
}

void Tape::run(Sweep& sweep, bool isLast) {
  for (size_t index = entries_.size(); index-- > 0;) {
    if (const Tensor gradient = sweep.take(entries_[index].out)) entries_[index].backward(sweep, gradient);
    if (isLast) entries_.pop_back();
  }
}

}  // namespace skiplane
