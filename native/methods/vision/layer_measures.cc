#include "methods/vision/layer_measures.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "methods/vision/hidiv_drop.h"
#include "methods/vision/measures.h"
#include "methods/vision/scene.h"
#include "model/ops/selection.h"

namespace skiplane::vision {
namespace {

constexpr float kAbsent = std::numeric_limits<float>::quiet_NaN();
constexpr uint8_t kGrey = 128;

// 1 less the mean cosine of the rows in the same places. As half a squared distance, it is exactly 0 for equal rows.
float unlikeness(Device& device, const Tensor& a, const Tensor& b) {
  const Tensor gaps = unitRows(device, a);
  const Tensor opposite = device.scaled(unitRows(device, b), -1);
  const Tensor lengths = device.matrix(a.rows(), 1, DType::F32);
  device.run(GatherRows{opposite.view(), nullptr, nullptr, {}, gaps.view(), gaps.view()});
  device.run(RowNorms{gaps.view(), lengths.data<float>()});
  double sum = 0;
  for (const double length : device.download<float>(lengths)) sum += length * length / 2;
  return static_cast<float>(sum / a.rows());
}

// Reads an opening with no cache, and keeps something of each layer.
class Survey final : public LayerHook {
 public:
  Survey(Scene& scene, const HiDivSchedule& schedule) : scene_(scene) {
    scene.look({});
    const Var input = scene.settle({});
    drop_.emplace(scene.pass, schedule, chatRowsOf(scene));
    entering_ = drop_->afterLayer(0, input);
    LayerWork work(schedule.layers);
    scene.model.stack().forward(scene.pass, entering_, {1, schedule.layers}, *this, work);
  }

  BlockChanges changes(int /*layer*/, const RowsPtr& /*entering*/) override {
    return {nullptr, nullptr, [this](const Attended& attended) { attention.push_back(byHead(attended)); }};
  }

  Var afterLayer(int layer, const Var& hidden) override {
    visual.push_back(likeness(hidden, scene_.patchRows()));
    text.push_back(likeness(hidden, scene_.textRows()));
    textStates.push_back(selectRows(scene_.pass, hidden, scene_.textRows()).value);
    entering_ = drop_->afterLayer(layer, hidden);
    return entering_;
  }

  std::vector<float> visual;
  std::vector<float> text;
  std::vector<Tensor> textStates;
  std::vector<std::vector<float>> attention;  // the last row's, [heads, patches]; empty without patches

 private:
  float likeness(const Var& hidden, const RowsPtr& rows) const {
    if (hidden.rows->keepTokensOf(*rows)->count() == 0) return kAbsent;
    return 1 - unlikeness(scene_.device, selectRows(scene_.pass, entering_, rows).value,
                          selectRows(scene_.pass, hidden, rows).value);
  }

  std::vector<float> byHead(const Attended& attended) const {
    const RowsPtr patches = attended.keyValues.rows->keepTokensOf(*scene_.patchRows());
    if (patches->count() == 0) return {};
    const Tensor query = selectRows(scene_.pass, attended.queries, scene_.lastRow()).value;
    const Tensor keyValues = selectRows(scene_.pass, attended.keyValues, patches).value;
    const int width = attended.headWidth();
    const int group = query.columns() / attended.keys().columns;
    const Tensor rows = scene_.device.matrix(attended.shape.heads, patches->count(), DType::F32);
    for (int head = 0; head < attended.shape.heads; ++head) {
      AttentionWeights weighing{sliceColumns(query.view(), head * width, width),
                                sliceColumns(keyValues.view(), head / group * width, width), 1, attended.shape.scale};
      weighing.rows = sliceRows(rows.view(), head, 1);
      scene_.device.run(weighing);
    }
    return scene_.device.download<float>(rows);
  }

  Scene& scene_;
  std::optional<HiDivDrop> drop_;
  Var entering_;
};

}  // namespace

float attentionSimilarity(const std::vector<float>& here, const std::vector<float>& later, int heads, int top) {
  const int patches = static_cast<int>(here.size()) / heads;
  std::vector<double> sums(patches);
  for (size_t i = 0; i < here.size(); ++i) sums[i % patches] += std::isnan(here[i]) ? 0 : here[i];
  std::vector<int32_t> best = counting(0, patches);
  std::stable_sort(best.begin(), best.end(), [&](int a, int b) { return sums[a] > sums[b]; });
  best.resize(std::min(top, patches));

  const auto dot = [patches](const std::vector<float>& a, const std::vector<float>& b, int patch) {
    double sum = 0;
    for (size_t i = patch; i < a.size(); i += patches) sum += double{a[i]} * b[i];
    return sum;
  };
  double cosines = 0;
  for (const int patch : best) {
    const double lengths = std::sqrt(dot(here, here, patch) * dot(later, later, patch));
    if (lengths != 0) cosines += dot(here, later, patch) / lengths;
  }
  return static_cast<float>(cosines / static_cast<double>(best.size()));
}

LayerMeasures measureLayers(const Reader& reader, const Opening& opening, const std::vector<int32_t>& prompt,
                            const LayerProbe& probe) {
  const DecoderConfig& config = reader.model.config();
  reader.model.checkTokens(prompt);
  require(opening.length >= 2 && opening.length <= static_cast<int>(prompt.size()), "expected an opening of 2 to ",
          prompt.size(), " tokens, got ", opening.length);
  require(probe.window >= 1 && probe.top >= 1, "expected a window and a top of at least 1");
  const HiDivSchedule schedule({"hidivdrop", 1, Settings({{"inject", probe.inject}, {"exit", probe.exit}})},
                               config.layers);
  const std::vector<int32_t> tokens(prompt.begin(), prompt.begin() + opening.length);
  Scene scene(reader, tokens, opening.pictures);
  checkRoom(reader.model, scene.denseRows(), 0);
  const Survey seen(scene, schedule);

  std::vector<Picture> greys = opening.pictures;
  for (Picture& picture : greys) std::fill(picture.pixels.begin(), picture.pixels.end(), kGrey);
  Scene greyScene(reader, tokens, greys);
  const Survey reference(greyScene, schedule);

  LayerMeasures measures{seen.visual, seen.text, {}, std::vector(config.layers, kAbsent)};
  for (int index = 0; index < config.layers; ++index) {
    measures.cross.push_back(unlikeness(scene.device, seen.textStates[index], reference.textStates[index]));
    if (index + 1 < schedule.inject || probe.window >= schedule.exit - index) continue;
    measures.ilvas[index] =
        attentionSimilarity(seen.attention[index], seen.attention[index + probe.window], config.block.heads, probe.top);
  }
  return measures;
}

}  // namespace skiplane::vision
