#pragma once

#include <map>

#include "methods/generation/sequence.h"
#include "methods/speculation/feature_source.h"

namespace skiplane::generation {

// What drafts: another model's pool, or else the first `layers` of this one, or its feature draft, or no model.
struct DrafterSpec {
  std::string name = "off";
  std::map<std::string, double> settings = {};
  std::shared_ptr<CachePool> model = nullptr;
  int32_t modelNumber = -1;
  int layers = 0;
  bool features = false;
};

// One model's sequences, which share each of its passes. They may come and go between any two.
class Generator {
 public:
  explicit Generator(std::unique_ptr<const Decoder> decoder) : pool_(std::make_shared<CachePool>(std::move(decoder))) {}

  const std::shared_ptr<CachePool>& pool() const { return pool_; }
  const Decoder& decoder() const { return pool_->decoder(); }
  void setShortcuts(std::shared_ptr<const exits::TokenShortcuts> shortcuts) { shortcuts_ = std::move(shortcuts); }
  void setGuide(std::unique_ptr<const vision::Guide> guide) { guide_ = std::move(guide); }
  void setDraft(std::shared_ptr<speculation::FeatureSource> draft) { draft_ = std::move(draft); }
  vision::Reader reader(const Pass& pass) const { return {pass, decoder(), guide_.get()}; }

  void start(const Pass& pass, int32_t number, const Tokens& prompt, GenerationOptions options,
             const DrafterSpec& spec);
  void stop(int32_t number) { sequences_.erase(number); }

  // A failure ends every sequence.
  std::vector<Round> step(const Pass& pass);

 private:
  std::unique_ptr<speculation::DraftModel> draftModel(const Tokens& prompt, const DrafterSpec& spec);
  std::vector<Round> runPass(const Pass& pass);

  std::shared_ptr<CachePool> pool_;
  std::shared_ptr<const exits::TokenShortcuts> shortcuts_;
  std::unique_ptr<const vision::Guide> guide_;
  std::shared_ptr<speculation::FeatureSource> draft_;
  speculation::PassCosts costs_;
  std::map<std::pair<int32_t, int>, speculation::DraftRecord> records_;  // by draft model and layers
  std::map<int32_t, Sequence> sequences_;
};

}  // namespace skiplane::generation
