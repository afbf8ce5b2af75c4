#include "methods/vision/prep.h"

#include <cmath>

#include "methods/vision/reducer.h"

namespace skiplane::vision {
namespace {

enum class Cue { Both, Visual, Text };

double logSumOfExponentials(const std::vector<double>& values) {
  const double largest = *std::max_element(values.begin(), values.end());
  double sum = 0;
  for (const double value : values) sum += std::exp(value - largest);
  return largest + std::log(sum);
}

// Keeps the products of the text's states with the pooled patches', from one layer on.
class Trial final : public LayerHook {
 public:
  Trial(Device& device, const Arrangement& rows, LayerRange layers)
      : device_(device),
        first_(layers.first),
        textStart_(rows.textStart),
        textRows_(rows.input.rows->count() - textStart_) {
    std::vector<int32_t> slots = rows.slots;
    slots.erase(std::remove(slots.begin(), slots.end(), -1), slots.end());
    pooled_ = device.upload(slots);
    products_ = device.matrix((layers.last - first_ + 1) * textRows_, pooled_.rows(), DType::F32);
  }

  Var afterLayer(int layer, const Var& hidden) override {
    if (layer < first_) return hidden;
    const Tensor pooled = device_.gather(hidden.value, pooled_, DType::F32);
    device_.place(dotProducts(device_, hidden.value.slice(textStart_, textRows_), pooled), products_,
                  (layer - first_) * textRows_);
    return hidden;
  }

  // By layer. A few numbers each, whose saturated softmax wants float64.
  std::vector<std::vector<double>> alignments(int width) const {
    const std::vector<float> products = device_.download<float>(products_);
    std::vector<std::vector<double>> all;
    for (size_t first = 0; first < products.size(); first += static_cast<size_t>(textRows_) * pooled_.rows())
      all.push_back(logAlignment(&products[first], textRows_, pooled_.rows(), width));
    return all;
  }

 private:
  Device& device_;
  int first_;
  int textStart_;
  int textRows_;
  Tensor pooled_;
  Tensor products_;
};

class Prep final : public AttentionPruner {
 public:
  Prep(const ReducerSpec& spec, Scene& scene)
      : AttentionPruner(scene, spec.keep),
        group_(spec.settings.count("group", 64, 1, kMostPatches)),
        first_(spec.settings.count("firstLayer", std::min(scaledLayer(6, 1), givenLast(spec)), 1, layers() - 1)),
        last_(spec.settings.count("lastLayer", std::max(first_, scaledLayer(15, 1)), first_, layers() - 1)),
        rank_(spec.settings.count("rank", 0, 0, last_ - first_)),
        criterion_(static_cast<Criterion>(spec.settings.count("criterion", 0, 0, 2))),
        cue_(static_cast<Cue>(spec.settings.count("cue", 0, 0, 2))) {}

  Choice choose() override {
    layer_ = first_ == last_ ? first_ : bestLayer();
    scene_.notes["layer"] = layer_;
    return {};
  }

 private:
  int givenLast(const ReducerSpec& spec) const {
    return spec.settings.count("lastLayer", layers() - 1, 1, layers() - 1);
  }

  int bestLayer() {
    const Arrangement rows = scene_.arrange(pooledRuns(scene_.pictures(), group_));
    KvCache cache = scene_.model.makeCache(last_);
    cache.append(std::vector<int32_t>(rows.input.rows->count(), -1), {});
    Trial trial(device_, rows, {first_ - 1, last_});
    scene_.model.advance(scene_.pass, {&cache}, trial.afterLayer(0, rows.input), {1, last_}, trial);
    scene_.notes["trialRows"] = rows.input.rows->count();
    scene_.notes["trialLayers"] = last_;

    const auto alignments = trial.alignments(scene_.model.config().block.width);
    std::vector<double> scores;
    for (size_t index = 1; index < alignments.size(); ++index) {
      const double score = alignmentScore(alignments[index], alignments[index - 1], criterion_);
      scores.push_back(std::isnan(score) ? -HUGE_VAL : score);
    }
    std::vector<int32_t> order = counting(0, static_cast<int>(scores.size()));
    std::stable_sort(order.begin(), order.end(), [&](int a, int b) { return scores[a] > scores[b]; });
    return first_ + order[rank_];
  }

  void weighQueries(std::vector<float>& weights) const override {
    const auto weigh = [&](const Rows& rows) {
      for (const int32_t row : rows.positions()) weights[row] = 1.F / static_cast<float>(rows.count());
    };
    if (cue_ != Cue::Text) weigh(*scene_.patchRows());
    if (cue_ != Cue::Visual) weigh(*scene_.textRows());
  }

  int group_;
  int first_;
  int last_;
  int rank_;
  Criterion criterion_;
  Cue cue_;
};

}  // namespace

Choice pooledRuns(const std::vector<Span>& pictures, int size) {
  Choice choice;
  for (const Span& picture : pictures) {
    for (int patch = 0; patch < picture.count; ++patch) choice.owners.push_back(picture.first + patch / size * size);
  }
  choice.trails.assign(choice.owners.size(), true);
  return choice;
}

std::vector<double> logAlignment(const float* products, int textRows, int pooledRows, int width) {
  std::vector<std::vector<double>> columns(pooledRows);
  for (int row = 0; row < textRows; ++row, products += pooledRows) {
    std::vector<double> scores(products, products + pooledRows);
    for (double& score : scores) score /= std::sqrt(width);
    const double logSum = logSumOfExponentials(scores);
    for (int column = 0; column < pooledRows; ++column) columns[column].push_back(scores[column] - logSum);
  }
  std::vector<double> logs;
  logs.reserve(columns.size());
  for (const auto& column : columns) logs.push_back(logSumOfExponentials(column) - std::log(textRows));
  return logs;
}

double alignmentScore(const std::vector<double>& present, const std::vector<double>& previous, Criterion criterion) {
  double score = 0;
  for (size_t i = 0; i < present.size(); ++i) {
    const double entropy = criterion == Criterion::Divergence ? 0 : -present[i];
    const double divergence = criterion == Criterion::Entropy ? 0 : present[i] - previous[i];
    score += std::exp(present[i]) * (entropy + divergence);
  }
  return score;
}

std::unique_ptr<VisualReducer> makePrep(const ReducerSpec& spec, Scene& scene) {
  return std::make_unique<Prep>(spec, scene);
}

}  // namespace skiplane::vision
