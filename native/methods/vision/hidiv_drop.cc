#include "methods/vision/hidiv_drop.h"

#include <algorithm>
#include <numeric>

#include "methods/vision/hidiv_top_k.h"
#include "methods/vision/reducer.h"
#include "model/ops/selection.h"

namespace skiplane::vision {
namespace {

RowsPtr without(const Rows& rows, const Rows& leaving) {
  const std::vector<int32_t> places = rows.indexIn(leaving);
  std::vector<int32_t> index;
  for (int row = 0; row < rows.count(); ++row) {
    if (places[row] < 0) index.push_back(row);
  }
  return rows.keepRows(index);
}

// Only rows after the last patch ask, since they alone have seen every picture.
RowsPtr queriesOf(const ChatRows& rows, QueryRows choice) {
  const Rows& all = *rows.all;
  const std::vector<int32_t> patch = all.indexIn(*rows.patches);
  const std::vector<int32_t> asking = all.indexIn(*rows.asking);
  const std::vector<int32_t> given = all.indexIn(*rows.given);
  std::vector<int32_t> index;
  for (int segment = 0; segment < all.segmentCount(); ++segment) {
    const int end = all.offset(segment + 1);
    int first = end;
    while (first > all.offset(segment) && patch[first - 1] < 0) --first;
    int last = -1;
    for (int row = first; row < end && (last < 0 || choice != QueryRows::FirstRound); ++row) {
      if (asking[row] >= 0) last = row;
    }
    if (last < 0) last = end - 1;
    for (int row = first; row < last; ++row) {
      if ((choice == QueryRows::AllText ? given : asking)[row] >= 0) index.push_back(row);
    }
    index.push_back(last);
  }
  return all.keepRows(index);
}

class OpeningDrop final : public VisualReducer {
 public:
  OpeningDrop(const ReducerSpec& spec, Scene& scene) : VisualReducer(scene, spec.keep), schedule_(spec, layers()) {
    std::vector<double> counts;
    counts.reserve(schedule_.filters.size());
    for (size_t i = 0; i < schedule_.filters.size(); ++i) counts.push_back(schedule_.patchesAfter(i, scene.patches()));
    scene.notes = {{"inject", schedule_.inject},
                   {"exit", schedule_.exit},
                   {"meanPatches", schedule_.meanOf(scene.patches(), counts)}};
    scene.lastLayers.assign(scene.patches(), schedule_.exit);
  }

  bool hasWork() const override { return true; }

  BlockChanges changes(int layer) override { return hook_->changes(layer, nullptr); }

  Thinned afterLayer(const Pass& pass, int layer, const Var& hidden) const override {
    if (layer == 0) hook_.emplace(pass, schedule_, chatRowsOf(scene_));
    const RowsPtr before = hook_->survivors();
    Var next = hook_->afterLayer(layer, hidden);
    if (hook_->survivors() != before) recordDropped(layer);
    return {std::move(next)};
  }

 private:
  void recordDropped(int layer) const {
    const std::vector<int32_t> places = scene_.settled().input.rows->indexIn(*hook_->survivors());
    std::vector<bool> leaving;
    for (int patch = 0; patch < scene_.patches(); ++patch) {
      leaving.push_back(places[scene_.settled().slots[patch]] < 0);
      if (leaving.back()) scene_.lastLayers[patch] = std::min(scene_.lastLayers[patch], layer);
    }
    scene_.recordDropped(leaving);
  }

  HiDivSchedule schedule_;
  mutable std::optional<HiDivDrop> hook_;
};

}  // namespace

HiDivDrop::HiDivDrop(const Pass& pass, HiDivSchedule schedule, const ChatRows& rows, RatioWatch watchRatios)
    : pass_(pass),
      schedule_(std::move(schedule)),
      watchRatios_(std::move(watchRatios)),
      all_(rows.all),
      patches_(rows.patches),
      text_(without(*rows.all, *rows.patches)),
      queries_(queriesOf(rows, schedule_.queries)),
      survivors_(rows.patches) {}

BlockChanges HiDivDrop::changes(int layer, const RowsPtr& /*entering*/) {
  BlockChanges changes;
  // Nothing reads the patches' output of their last layer, so there they give only keys and values.
  if (leavesAfter(layer)) changes.queryRows = changes.transformedRows = text_;
  if (std::binary_search(schedule_.filters.begin(), schedule_.filters.end(), layer))
    changes.watch = [this](const Attended& attended) { attended_.emplace(attended); };
  return changes;
}

Var HiDivDrop::afterLayer(int layer, const Var& hidden) {
  if (layer == 0 && schedule_.inject > 1) {
    waiting_ = selectRows(pass_, hidden, patches_);
    return selectRows(pass_, hidden, text_);
  }
  if (layer > 0 && layer == schedule_.inject - 1) return spliceRows(pass_, hidden, std::exchange(waiting_, {}), all_);
  if (leavesAfter(layer)) return selectRows(pass_, hidden, text_);
  if (!attended_) return hidden;

  const Attended attended = *attended_;
  attended_.reset();
  const auto& filters = schedule_.filters;
  return filter(std::find(filters.begin(), filters.end(), layer) - filters.begin(), attended, hidden);
}

Var HiDivDrop::filter(size_t number, const Attended& attended, const Var& hidden) {
  std::vector<bool> isThinned(all_->sequences().back() + 1);
  std::vector<int> drops;  // these two are for each sequence that is thinned
  std::vector<float> ratios;
  for (int segment = 0; segment < survivors_->segmentCount(); ++segment) {
    const int count = survivors_->length(segment);
    const int drop = count - schedule_.patchesAfter(number, patches_->length(segment));
    if (drop <= 0) continue;
    isThinned[survivors_->sequences()[segment]] = true;
    drops.push_back(drop);
    ratios.push_back(static_cast<float>(drop) / static_cast<float>(count));
  }
  if (drops.empty()) return hidden;

  const Pass scoring = schedule_.isHard ? pass_.on(nullptr) : pass_;
  const RowsPtr rivals = survivors_->keepSequences(isThinned);
  const RowsPtr queries = queries_->keepSequences(isThinned);
  const Var scores = attentionScores(scoring, attended, queries, rivals, weightsOf(queries, hidden));
  const Var cuts = constant(rivals->firstRows(), pass_.device.upload(ratios));
  const Ranking ranking = rankMask(scoring, scores, watchRatios_ ? watchRatios_(number, cuts) : cuts);

  // The places decide, since the mask of the best row to leave is a half only up to rounding.
  const std::vector<int32_t> places = pass_.device.download<int32_t>(ranking.places);
  std::vector<int32_t> index;
  for (int segment = 0; segment < rivals->segmentCount(); ++segment) {
    for (int row = rivals->offset(segment); row < rivals->offset(segment + 1); ++row) {
      if (places[row] <= drops[segment]) index.push_back(row);
    }
  }
  const RowsPtr leaving = rivals->keepRows(index);
  survivors_ = without(*survivors_, *leaving);
  const Var staying = selectRows(pass_, hidden, without(*hidden.rows, *leaving));
  return scoring.tape == nullptr ? staying : passThrough(pass_, staying, ranking.mask);
}

std::vector<float> HiDivDrop::weightsOf(const RowsPtr& queries, const Var& hidden) const {
  std::vector<float> weights(queries->count(), 1);
  if (schedule_.isWeighted && queries->count() > queries->segmentCount()) {
    const Tensor states = selectRows(pass_.on(nullptr), hidden, queries).value;
    const Tensor lengths = pass_.device.matrix(states.rows(), 1, DType::F32);
    pass_.device.run(RowNorms{states.view(), lengths.data<float>()});
    weights = pass_.device.download<float>(lengths);
  }
  for (int segment = 0; segment < queries->segmentCount(); ++segment) {
    const auto first = weights.begin() + queries->offset(segment);
    const auto end = first + queries->length(segment);
    const float sum = std::accumulate(first, end, 0.F);
    std::transform(first, end, first, [sum](float weight) { return sum > 0 ? weight / sum : 0; });
  }
  return weights;
}

ChatRows chatRowsOf(const Scene& scene) {
  return {scene.settled().input.rows, scene.patchRows(), scene.lastRow(), scene.textRows()};
}

std::unique_ptr<VisualReducer> makeHiDivDrop(const ReducerSpec& spec, Scene& scene) {
  return std::make_unique<OpeningDrop>(spec, scene);
}

}  // namespace skiplane::vision
