#include "core/parameter.h"

#include <limits>

#include "core/error.h"

namespace skiplane {

const Tensor& Parameter::value() {
  if (!value_) value_ = device_.zeros(info_.rows, info_.columns, DType::F32);
  return value_;
}

Tensor Parameter::ownValueAs(DType type) {
  if (type == DType::F32) return rounded_ && !value_ ? device_.gather(rounded_, {}, type) : value();
  if (!rounded_) rounded_ = device_.gather(value(), {}, type);
  return rounded_;
}

// A merged matrix costs as much as `rank` rows of a product, so it is made for each use and never kept.
Tensor Parameter::valueAs(DType type) {
  if (!adapter) return ownValueAs(type);
  const Tensor own = ownValueAs(DType::F32);
  const Tensor up = device_.scaled(adapter->up->value(), adapter->scale);
  const Tensor merged = device_.matrixLike(own);
  const Matmul sum{MatmulForm::InputGradient,
                   up.view(),
                   adapter->down->value().view(),
                   merged.view(),
                   nullptr,
                   Activation::None,
                   {},
                   {},
                   own.view()};
  device_.run(sum);
  return type == DType::F32 ? merged : device_.gather(merged, {}, type);
}

void Parameter::keepOnlyRounded() {
  ownValueAs(DType::BF16);
  value_ = {};
}

View Parameter::packed(DType precision) {
  auto found = packed_.find(precision);
  if (found == packed_.end()) {
    auto memory = device_.arena().take(device_.backend().packedBytes(info_.rows, info_.columns, precision));
    device_.run(PackWeight{valueAs(DType::F32).view(), precision, memory.get()});
    found = packed_.emplace(precision, std::move(memory)).first;
  }
  return {found->second.get(), info_.rows, info_.columns, info_.columns, precision};
}

const Tensor& Parameter::edit() {
  dropRounded();
  packed_.clear();
  return value();
}

std::pair<float*, Bf16*> Parameter::beginUpdate() {
  packed_.clear();
  if (value().isShared()) value_ = device_.clone(value_);
  if (rounded_.isShared()) rounded_ = device_.clone(rounded_);
  return {value_.data<float>(), rounded_.data<Bf16>()};
}

Parameter* Parameters::add(ParameterInfo info) {
  require(int64_t{info.rows} * info.columns <= std::numeric_limits<int32_t>::max(), "tensor ", info.name, " of ",
          info.rows, " by ", info.columns, " is past the limit of 2^31 elements");
  return byIndex_.emplace_back(&all_.emplace_back(device_, static_cast<int>(all_.size()), std::move(info)));
}

void Parameters::absorb(Parameters& other, const std::string& prefix) {
  for (Parameter& parameter : other) {
    parameter.index_ = static_cast<int>(byIndex_.size());
    parameter.info_.name.insert(0, prefix);
    byIndex_.push_back(&parameter);
  }
  all_.splice(all_.end(), other.all_);
  other.byIndex_.clear();
}

std::map<std::string, Tensor> Parameters::truncate(size_t count) {
  std::map<std::string, Tensor> removed;
  for (; all_.size() > count; all_.pop_back()) removed[all_.back().info().name] = all_.back().value();
  byIndex_.resize(all_.size());
  return removed;
}

Parameter& Parameters::find(const std::string& name) {
  for (Parameter& parameter : all_) {
    if (parameter.info().name == name) return parameter;
  }
  fail(ErrorCode::InvalidArgument, "the model has no tensor named \"", name, "\"");
}

}  // namespace skiplane
