#pragma once

#include "methods/speculation/draft_model.h"
#include "methods/speculation/feature_draft.h"

namespace skiplane::speculation {

struct DraftFiles {
  DraftConfig config;
  StoredTensors tensors;
  std::optional<DType> precision;
  std::optional<Shortlist> shortlist;
};

// A feature draft that is loaded to guess, for all of one model's sequences. The model must outlive it.
struct FeatureSource {
  FeatureSource(const Decoder& model, const DraftFiles& files, const std::atomic<bool>& cancelled);

  const Decoder& model;
  FeatureDraft draft;
  DraftHead head;
  size_t weightBytes;
  CachePages cacheShape;
  DraftRecord record;  // its cost is that of one level of a tree
};

}  // namespace skiplane::speculation
