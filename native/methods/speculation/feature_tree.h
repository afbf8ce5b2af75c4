// The tree of a feature draft, which grows where its paths are likeliest: Li et al., "EAGLE-2: Faster Inference of
// Language Models with Dynamic Draft Trees" (2024). The default rule checks it exactly, under sampling too.
#pragma once

#include "methods/speculation/drafter.h"
#include "methods/speculation/feature_source.h"

namespace skiplane::speculation {

// The settings, with their defaults:
//   width 10    the nodes that a level expands, and the children of each
//   nodes 60    in the tree, with its root
//   depth 7     one less than its levels
//   adapts 1    those three are only limits: a round stops growing, and cuts the tree, where the measured costs say so
//   sharpness   the temperature at which likelihoods are read under greedy choice
//   branch -1   from 0, one of a selecting compressor's, in place of its gate's choice
class FeatureTree final : public Drafter {
 public:
  FeatureTree(std::shared_ptr<FeatureSource> source, const Settings& settings, const PassCosts& costs);

  Draft propose(const Occasion& occasion) override;
  void observe(const Draft& draft, int accepted) override;
  Notes notes() const override { return notes_; }

  DraftRecord& record() { return source_->record; }

 private:
  // The best of a tree's nodes, by falling likelihood, and the tokens that they promise for the time of a plain pass.
  struct Cut {
    std::vector<int> nodes;
    double speed = 0;
  };

  Tensor catchUp(const Occasion& occasion);
  Compressor::Steering steer(const Pass& pass, const Traces& traces);
  Tensor advance(const Pass& pass, const Tensor& fused, const std::vector<int32_t>& parents);
  void addChildren(const Occasion& occasion, const Tensor& features, const std::vector<int>& frontier,
                   Draft& tree) const;
  Cut cutOf(const Draft& tree, int levels, int otherRows) const;
  std::vector<int> frontierOf(const Draft& tree, int first, int levels, int otherRows) const;

  std::shared_ptr<FeatureSource> source_;
  const PassCosts& costs_;
  int width_;
  int mostNodes_;
  int mostLevels_;
  bool adapts_;
  float sharpness_;
  int branch_;
  KvCache cache_;
  int slotsRead_ = 0;  // of the model's cache
  double spent_ = 0;   // on the round that is being checked, in plain passes; 0 if it has no tree
  Notes notes_;
};

}  // namespace skiplane::speculation
