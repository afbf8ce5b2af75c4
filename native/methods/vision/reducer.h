#pragma once

#include <algorithm>

#include "methods/vision/measures.h"
#include "methods/vision/scene.h"

namespace skiplane::vision {

// One opening's reducer. It acts before the model, through `choose`, or on the layer loop, where the first layer's
// input counts as the output of layer 0. As it is, it keeps everything.
class VisualReducer : public TokenReducer {
 public:
  VisualReducer(Scene& scene, int keep)
      : scene_(scene), device_(scene.device), keep_(std::min(keep, scene.patches())) {}

  virtual bool hasWork() const { return keep_ < scene_.patches(); }
  virtual bool actsBeforeModel() const { return false; }
  virtual Needs needs() { return {}; }
  virtual Choice choose() { return {}; }
  virtual BlockChanges changes(int /*layer*/) { return {}; }
  Thinned afterLayer(const Pass& /*pass*/, int /*layer*/, const Var& hidden) const override { return {hidden}; }

 protected:
  int layers() const { return scene_.model.config().layers; }
  int towerLayers() const { return scene_.model.tower().config().layers; }

  // A layer that a paper gives for a model of 32, scaled to this one's depth and bounded.
  int scaledLayer(int ofThirtyTwo, int least) const;

  std::vector<int> budgetsOf(const std::vector<Span>& spans) const;

  // These read the marks or scores, which are by patch, back once.
  Choice keepMarked(const Tensor& marks) const;
  Var keepBest(const Var& hidden, const Tensor& scores) const;

  // From a value for each of the model's rows.
  Tensor byPatch(const Tensor& byRow) const;

  Scene& scene_;
  Device& device_;
  int keep_;
};

class EarlyReducer : public VisualReducer {
 public:
  using VisualReducer::VisualReducer;
  bool actsBeforeModel() const final { return true; }
};

// After one layer, keeps the patches that get the most of its attention.
class AttentionPruner : public VisualReducer {
 public:
  using VisualReducer::VisualReducer;
  BlockChanges changes(int layer) final;
  Thinned afterLayer(const Pass& pass, int layer, const Var& hidden) const final;

 protected:
  int layer_ = 0;

 private:
  // How much each of the model's rows counts as a query. They come as zeros.
  virtual void weighQueries(std::vector<float>& weights) const = 0;

  Tensor scores_;
};

// One for each method.
using ReducerMaker = std::unique_ptr<VisualReducer>(const ReducerSpec& spec, Scene& scene);
ReducerMaker makeRandom, makeFastV, makeMerger, makePrep, makeDcp, makeConsensusDrop, makeTextScythe, makePruneSid,
    makeArts, makeGsop, makeHiDivDrop;

std::unique_ptr<VisualReducer> makeReducer(const std::optional<ReducerSpec>& spec, Scene& scene);

}  // namespace skiplane::vision
