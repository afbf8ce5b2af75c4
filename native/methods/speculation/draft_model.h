#pragma once

#include "methods/exits/token_shortcuts.h"
#include "model/cache_pool.h"

namespace skiplane::speculation {

// What `auto` has learnt of one source of drafts for one model. It outlasts a sequence.
struct DraftRecord {
  double cost = 0;      // of a draft pass, relative to the model's
  double accepted = 0;  // these two fade
  double rejected = 0;
  double gained = 0;  // so do these: the tokens of a feature draft's rounds, and their cost
  double spent = 0;
  double credit = 0;  // what may be spent on a trial, in the model's passes
};

// The model that guesses for one sequence: another one, or the first layers of the same one and a shortcut.
class DraftModel {
 public:
  // `shortcuts` may be null.
  DraftModel(const std::shared_ptr<CachePool>& pool, const std::vector<int32_t>& prompt, int layers,
             std::shared_ptr<const exits::TokenShortcuts> shortcuts, DraftRecord& record);

  DraftRecord& record() { return record_; }
  int tokensBehind(const std::vector<int32_t>& tokens) { return static_cast<int>(tokens.size()) - cache_->trunk(); }
  int mostDepth(const std::vector<int32_t>& tokens) const;  // that its context has room for

  // Drops the last draft, reads what is new in the sequence, and gives the logits after it.
  Tensor begin(const Pass& pass, const std::vector<int32_t>& tokens);

  // The logits after each of these branches. Parents count among all the branches since `begin`.
  Tensor extend(const Pass& pass, const std::vector<int32_t>& tokens, const std::vector<int32_t>& parents);

 private:
  Tensor logits(const Pass& pass, const Feed& feed);

  const Decoder& decoder_;
  CacheLease cache_;
  std::shared_ptr<const exits::TokenShortcuts> shortcuts_;
  DraftRecord& record_;
};

}  // namespace skiplane::speculation
