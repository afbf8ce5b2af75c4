#include "methods/vision/reducer.h"

#include "model/ops/selection.h"

namespace skiplane::vision {
namespace {

struct Entry {
  const char* name;
  ReducerMaker* make;
  int fewestLayers;
};

const Entry kReducers[] = {
    {"random", makeRandom, 1},
    {"merge", makeMerger, 1},
    {"dcp", makeDcp, 1},
    {"consensusdrop", makeConsensusDrop, 1},
    {"textscythe", makeTextScythe, 1},
    {"prunesid", makePruneSid, 1},
    {"fastv", makeFastV, 2},
    {"prep", makePrep, 2},
    {"arts", makeArts, 1},
    {"gsop", makeGsop, 1},
    {"hidivdrop", makeHiDivDrop, 1},
};

std::unique_ptr<VisualReducer> makeNamed(const ReducerSpec& spec, Scene& scene) {
  require(spec.keep >= 1, "expected to keep at least one patch");
  for (const Entry& entry : kReducers) {
    if (spec.name != entry.name) continue;
    require(scene.model.config().layers >= entry.fewestLayers, spec.name, " needs a model of at least ",
            entry.fewestLayers, " layers");
    return entry.make(spec, scene);
  }
  fail(ErrorCode::InvalidArgument, "there is no reducer for images named \"", spec.name, "\"");
}

}  // namespace

std::unique_ptr<VisualReducer> makeReducer(const std::optional<ReducerSpec>& spec, Scene& scene) {
  std::unique_ptr<VisualReducer> reducer = spec ? makeNamed(*spec, scene) : nullptr;
  if (reducer && reducer->hasWork()) return reducer;
  return std::make_unique<VisualReducer>(scene, scene.patches());
}

int VisualReducer::scaledLayer(int ofThirtyTwo, int least) const {
  return std::clamp(roundHalfUp(ofThirtyTwo * layers() / 32.0), least, layers() - 1);
}

std::vector<int> VisualReducer::budgetsOf(const std::vector<Span>& spans) const {
  std::vector<int> sizes;
  sizes.reserve(spans.size());
  for (const Span& span : spans) sizes.push_back(span.count);
  return shareOut(keep_, sizes);
}

Choice VisualReducer::keepMarked(const Tensor& marks) const {
  std::vector<int32_t> owners = device_.download<int32_t>(marks);
  for (int patch = 0; patch < scene_.patches(); ++patch) owners[patch] = owners[patch] != 0 ? patch : -1;
  return {std::move(owners)};
}

Var VisualReducer::keepBest(const Var& hidden, const Tensor& scores) const {
  const Tensor marks = noMarks(device_, scene_.patches());
  markTop(device_, scores, keep_, marks);
  std::vector<bool> leaving;
  for (const int32_t mark : device_.download<int32_t>(marks)) leaving.push_back(mark == 0);
  scene_.recordDropped(leaving);
  return selectRows(scene_.pass, hidden, scene_.rowsWithout(leaving));
}

Tensor VisualReducer::byPatch(const Tensor& byRow) const {
  return device_.gather(byRow, device_.upload(scene_.settled().slots), DType::F32);
}

BlockChanges AttentionPruner::changes(int layer) {
  if (layer != layer_) return {};
  return {nullptr, nullptr, [this](const Attended& attended) {
            std::vector<float> weights(attended.queries.rows->count());
            weighQueries(weights);
            scores_ = byPatch(attentionReceived(device_, attended, device_.upload(weights), /*isCausal=*/true));
          }};
}

Thinned AttentionPruner::afterLayer(const Pass& /*pass*/, int layer, const Var& hidden) const {
  return {layer == layer_ ? keepBest(hidden, scores_) : hidden};
}

}  // namespace skiplane::vision
