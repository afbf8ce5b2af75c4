// "HiDivDrop: Vision Token Reduction in MLLMs via Late Injection and Differentiable Top-K". The patches join the text
// late, are thinned at a few layers, and all leave early. No position ever changes.
#pragma once

#include "methods/vision/hidiv_schedule.h"

namespace skiplane::vision {

// Some chats' rows, and those of them that are patches, that come just before an answer, and that are tokens but no
// answer's.
struct ChatRows {
  RowsPtr all;
  RowsPtr patches;
  RowsPtr asking;
  RowsPtr given;
};

// For one pass, of a batch on the tape or of an opening. It also meets the first layer's input, as the output of layer
// 0.
class HiDivDrop final : public LayerHook {
 public:
  // Makes a filter's ratios, which have a row for each sequence, a node of the tape.
  using RatioWatch = std::function<Var(size_t filter, const Var& ratios)>;

  HiDivDrop(const Pass& pass, HiDivSchedule schedule, const ChatRows& rows, RatioWatch watchRatios = nullptr);

  BlockChanges changes(int layer, const RowsPtr& entering) override;
  Var afterLayer(int layer, const Var& hidden) override;

  // The patches that no filter has dropped so far.
  const RowsPtr& survivors() const { return survivors_; }

 private:
  bool leavesAfter(int layer) const { return layer == schedule_.exit && layer < schedule_.layers; }
  Var filter(size_t number, const Attended& attended, const Var& hidden);
  std::vector<float> weightsOf(const RowsPtr& queries, const Var& hidden) const;

  Pass pass_;
  HiDivSchedule schedule_;
  RatioWatch watchRatios_;
  RowsPtr all_;
  RowsPtr patches_;
  RowsPtr text_;
  RowsPtr queries_;
  RowsPtr survivors_;
  Var waiting_;                       // the patches, until they are injected
  std::optional<Attended> attended_;  // a filter layer's, until it ends
};

class Scene;

// Of a scene that is settled.
ChatRows chatRowsOf(const Scene& scene);

}  // namespace skiplane::vision
