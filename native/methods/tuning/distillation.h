// Training a feature draft on its model's own features, with SpecVLM's loss. lib/tuning.d.ts explains the fields.
#pragma once

#include "methods/speculation/feature_draft.h"
#include "methods/tuning/run.h"
#include "methods/vision/opening.h"
#include "model/cache_pool.h"

namespace skiplane::tuning {

struct DistillingOptions : RunOptions {
  speculation::DraftConfig config;
  std::optional<StoredTensors> tensors;
  float logitWeight = 0;
  float featureWeight = 0;
};

class Distillation final : public Run {
 public:
  Distillation(std::shared_ptr<CachePool> teacher, const DistillingOptions& options,
               const std::atomic<bool>& cancelled);

  bool trainsDraft() const override { return true; }
  const Decoder& teacher() const { return teacher_->decoder(); }
  void setShortlist(const speculation::Shortlist& shortlist);

  // `opening` may be null.
  void teach(const vision::Reader& reader, int32_t lesson, const Example& chat, const vision::Opening* opening);

  // From a cache that keeps outputs. `answers` has a flag for each of its last tokens.
  void keepLesson(const Pass& pass, int32_t lesson, const KvCache& cache, const std::vector<uint8_t>& answers);
  void dropLesson(int32_t lesson) { lessons_.erase(lesson); }

 private:
  // What the rows of one part cost.
  struct Losses {
    RowsPtr rows;
    Tensor values;
  };

  TuneResult learn(const Pass& pass, Sweep& sweep, const Parts& parts) override;
  Tensor learnPart(const Pass& pass, Sweep& sweep, const std::vector<int32_t>& lessons, float weight,
                   LayerWork& work) const;
  Losses measure(const Pass& pass, Sweep& sweep, const speculation::Traces& traces,
                 const speculation::Compressor::Steering& steering, float weight, LayerWork& work) const;
  void selectBranches(const Pass& pass, Sweep& sweep, const speculation::Traces& traces,
                      speculation::Compressor::Steering& steering, float weight) const;
  const speculation::Trace& lessonOf(int32_t lesson) const;

  std::shared_ptr<CachePool> teacher_;
  speculation::FeatureDraft draft_;
  std::unique_ptr<speculation::DraftHead> head_;
  float logitWeight_;
  float featureWeight_;
  std::map<int32_t, speculation::Trace> lessons_;
};

}  // namespace skiplane::tuning
