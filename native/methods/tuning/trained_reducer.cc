#include "methods/tuning/trained_reducer.h"

#include <algorithm>

#include "methods/vision/hidiv_drop.h"

namespace skiplane::tuning {
namespace {

using vision::HiDivSchedule;

// The rows of tokens that are not learnt.
RowsPtr givenRows(const Sheet& sheet) {
  const std::vector<int32_t> learnt = sheet.rows->indexIn(*sheet.learntRows);
  std::vector<int32_t> index;
  for (int row = 0; row < sheet.rows->count(); ++row) {
    if (row == 0 || learnt[row - 1] < 0) index.push_back(row);
  }
  return sheet.wordRows()->keepTokensOf(*sheet.rows->keepRows(index));
}

std::vector<double> stagesOf(const std::vector<float>& ratios) {
  std::vector<double> stages;
  stages.reserve(ratios.size());
  for (const double ratio : ratios) stages.push_back((stages.empty() ? 1 : stages.back()) * (1 - ratio));
  return stages;
}

class TrainedDrop final : public TrainedReducer {
 public:
  TrainedDrop(HiDivSchedule schedule, Parameters& parameters)
      : schedule_(std::move(schedule)), device_(parameters.device()) {
    if (schedule_.penalty == 0) return;
    std::vector<float> ratios;
    double last = 1;
    for (const double stage : schedule_.stages)
      ratios.push_back(static_cast<float>(1 - stage / std::exchange(last, stage)));
    ratios_ = parameters.add({"reducer.ratios", ParameterKind::Vector, 1, filterCount()});
    device_.place(device_.upload(ratios, filterCount()), ratios_->edit(), 0);
  }

  std::unique_ptr<LayerHook> hookFor(const Pass& pass, const Sheet& sheet) const override {
    if (sheet.patchRows->count() == 0) return std::make_unique<LayerHook>();
    const vision::ChatRows rows{sheet.rows, sheet.patchRows, sheet.askingRows, givenRows(sheet)};
    if (ratios_ == nullptr) return std::make_unique<vision::HiDivDrop>(pass, schedule_, rows);
    HiDivSchedule learnt = schedule_;
    learnt.stages = stagesOf(ratios());
    return std::make_unique<vision::HiDivDrop>(
        pass, learnt, rows, [this, pass](size_t filter, const Var& cuts) { return standFor(pass, filter, cuts); });
  }

  double penalize(Sweep& sweep) const override {
    if (ratios_ == nullptr) return 0;
    const double budget = schedule_.meanOf(1, schedule_.stages);
    const auto use = [&](const std::vector<float>& cuts) { return schedule_.meanOf(1, stagesOf(cuts)) / budget; };
    const std::vector<float> now = ratios();
    const double excess = use(now) - 1;
    std::vector<float> gradient;
    // The use is linear in each ratio, so two points give its slope.
    for (int filter = 0; filter < filterCount(); ++filter) {
      std::vector<float> moved = now;
      moved[filter] = 1;
      const double least = use(moved);
      moved[filter] = 0;
      gradient.push_back(static_cast<float>(2 * schedule_.penalty * excess * (least - use(moved))));
    }
    addGradient(sweep, device_.upload(gradient, filterCount()));
    return schedule_.penalty * excess * excess;
  }

 private:
  int filterCount() const { return static_cast<int>(schedule_.filters.size()); }

  // From 0 to 1. A NaN counts as 0.
  std::vector<float> ratios() const {
    std::vector<float> values = device_.download<float>(ratios_->value());
    for (float& value : values) value = value > 0 ? std::min(value, 1.F) : 0;
    return values;
  }

  // Each sequence's ratio is the learnt one, rounded to its whole patches, and hands its gradient on to that.
  Var standFor(const Pass& pass, size_t filter, const Var& cuts) const {
    Var out = pass.result(cuts.rows, cuts.value);
    pass.record(out, [this, filter](Sweep& sweep, const Tensor& gradient) {
      const Tensor sums = device_.zeros(1, filterCount(), DType::F32);
      device_.run(SumColumns{gradient.view(), sums.data<float>() + filter});
      addGradient(sweep, sums);
    });
    return out;
  }

  void addGradient(Sweep& sweep, const Tensor& share) const {
    const Sweep::Target target = sweep.target(*ratios_);
    device_.run(GatherRows{share.view(), nullptr, nullptr, {}, target.previous, target.out});
  }

  HiDivSchedule schedule_;
  Device& device_;
  Parameter* ratios_ = nullptr;  // [1, filters], if they are learnt
};

}  // namespace

std::unique_ptr<TrainedReducer> makeTrainedReducer(const vision::ReducerSpec& spec, int layers,
                                                   Parameters& parameters) {
  require(spec.name == "hidivdrop", "expected to train with the reducer hidivdrop, got \"", spec.name, "\"");
  return std::make_unique<TrainedDrop>(HiDivSchedule(spec, layers), parameters);
}

}  // namespace skiplane::tuning
