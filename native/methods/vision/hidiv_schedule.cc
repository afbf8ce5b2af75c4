#include "methods/vision/hidiv_schedule.h"

#include <algorithm>

#include "methods/vision/measures.h"

namespace skiplane::vision {

HiDivSchedule::HiDivSchedule(const ReducerSpec& spec, int layers)
    : layers(layers),
      inject(spec.settings.count("inject", 1, 1, layers)),
      exit(spec.settings.count("exit", layers, inject, layers)),
      filters(spec.filters),
      stages(spec.stages),
      queries(static_cast<QueryRows>(spec.settings.count("queries", 0, 0, 2))),
      isWeighted(spec.settings.flag("weighted", false)),
      isHard(spec.settings.flag("hard", false)),
      penalty(spec.settings.number("penalty", 0, 0, 1e6)) {
  require(stages.size() == filters.size(), "expected a stage for each of ", filters.size(), " filters, got ",
          stages.size());
  for (size_t i = 0; i < filters.size(); ++i) {
    require(filters[i] >= (i == 0 ? inject : filters[i - 1] + 1) && filters[i] < exit,
            "expected ascending filters from layer ", inject, " to before layer ", exit, ", got ", filters[i]);
    require(stages[i] > 0 && stages[i] <= (i == 0 ? 1 : stages[i - 1]),
            "expected stages that fall from at most 1 to above 0, got ", stages[i]);
  }
  require(penalty == 0 || (!isHard && !filters.empty()), "expected a differentiable filter whose ratio can be learnt");
}

int HiDivSchedule::patchesAfter(size_t filter, int patches) const {
  return std::max(1, roundHalfUp(stages[filter] * patches));
}

double HiDivSchedule::meanOf(double whole, const std::vector<double>& sizes) const {
  double sum = 0;
  int done = inject - 1;
  for (size_t i = 0; i <= filters.size(); ++i) {
    const int last = i < filters.size() ? filters[i] : exit;
    sum += (last - done) * (i == 0 ? whole : sizes[i - 1]);
    done = last;
  }
  return sum / layers;
}

}  // namespace skiplane::vision
