// Each round takes the draft with the most tokens expected for its measured cost, which is often none. It keeps the
// default rule of checking, so its choices, which depend on the clock, cannot change the text.
#include <algorithm>

#include "methods/speculation/chain.h"
#include "methods/speculation/feature_tree.h"
#include "methods/speculation/lookup.h"

namespace skiplane::speculation {
namespace {

constexpr int kLongestLookup = 24;
constexpr int kLongestChain = 10;
// The estimates are rough, so a draft must promise this much more than plain decoding.
constexpr double kMargin = 1.06;
// Of the time, what trials of a draft model that does not seem to pay may take.
constexpr double kTrialShare = 0.005;

struct Plan {
  int length = 0;
  double speed = kMargin;  // relative to no draft
};

class Auto final : public Drafter {
 public:
  explicit Auto(DrafterParts parts) : model_(std::move(parts.model)), costs_(parts.costs) {
    if (parts.features) tree_.emplace(std::move(parts.features), Settings(), costs_);
  }

  Draft propose(const Occasion& occasion) override {
    const Tokens& tokens = occasion.choice.tokens();
    repeats_.follow(occasion.choice);
    usedModel_ = false;
    // Every cost is relative to a plain pass, so one comes first.
    if (costs_.oneRowSeconds() == 0 && occasion.otherRows == 0) return {};

    const Draft repeated = repeats_.continuation(tokens, std::min(kLongestLookup, occasion.tokensLeft - 1));
    const Plan lookup = bestPlan(occasion, repeated.likelihoods, 0, 0);
    if (tree_ && takesTree(tree_->record(), lookup)) return tree_->propose(occasion);
    const int length = model_ ? chainLength(occasion, lookup) : 0;
    return length > 0 ? drawChain(occasion, length) : repeats_.continuation(tokens, lookup.length);
  }

  void observe(const Draft& draft, int accepted) override {
    constexpr double kMemory = 0.98;
    if (tree_) tree_->observe(draft, accepted);
    if (!usedModel_) return;
    DraftRecord& record = model_->record();
    record.accepted = kMemory * record.accepted + accepted;
    record.rejected = kMemory * record.rejected + (accepted < draft.size() ? 1 : 0);
  }

 private:
  // Costs are in passes of one row. The pass's other rows count as a token each.
  Plan bestPlan(const Occasion& occasion, const std::vector<float>& likelihoods, double costPerNode,
                double fixedCost) const {
    const int rows = occasion.otherRows + 1;
    Plan best{0, 1 + (kMargin - 1) / rows};
    double expected = rows;
    for (int length = 1; length <= static_cast<int>(likelihoods.size()); ++length) {
      expected += likelihoods[length - 1];
      const double speed =
          expected / (costs_.of(rows + length) + length * costPerNode + fixedCost) * costs_.of(rows) / rows;
      if (speed > best.speed) best = {length, speed};
    }
    return best;
  }

  // It starts as if it had been a little faster than plain decoding. One that does not pay gets a round now and then.
  static bool takesTree(DraftRecord& record, const Plan& lookup) {
    constexpr double kPriorRounds = 4;
    if ((record.gained + kPriorRounds * 1.25) / (record.spent + kPriorRounds) > lookup.speed) return true;
    record.credit += kTrialShare;
    const double trialCost = 2 * record.cost;
    if (lookup.length > 0 || record.credit < trialCost) return false;
    record.credit -= trialCost;
    return true;
  }

  // To read the tokens that the draft model has not seen.
  double catchUpCost(const Occasion& occasion) const {
    return model_->record().cost * (costs_.of(model_->tokensBehind(occasion.choice.tokens())) - 1);
  }

  // 0 unless the draft model beats the lookup, or has earned a trial.
  int chainLength(const Occasion& occasion, const Plan& lookup) {
    constexpr int kRoundsToRepay = 32;
    DraftRecord& record = model_->record();
    // It starts as if it had been right three times in five.
    const double rate = (record.accepted + 3) / (record.accepted + record.rejected + 5);
    std::vector<float> likelihoods;
    for (int node = 0; node < std::min(kLongestChain, occasion.tokensLeft - 1); ++node)
      likelihoods.push_back(static_cast<float>(rate) * (node == 0 ? 1 : likelihoods.back()));
    const double catchUp = catchUpCost(occasion);
    const Plan chain =
        bestPlan(occasion, likelihoods, record.cost, catchUp / std::min(kRoundsToRepay, occasion.tokensLeft));
    if (chain.speed > lookup.speed) return chain.length;

    record.credit += kTrialShare;
    const double trialCost = catchUp + record.cost + costs_.of(2) - 1;
    if (lookup.length > 0 || likelihoods.empty() || record.cost >= 1 || record.credit < trialCost) return 0;
    record.credit -= trialCost;
    return 1;
  }

  Draft drawChain(const Occasion& occasion, int length) {
    const int behind = model_->tokensBehind(occasion.choice.tokens());
    const Stopwatch watch;
    Draft draft = Chain::draw(*model_, occasion, {length, /*sharesNoise=*/true}).draft;
    usedModel_ = draft.size() > 0;
    if (usedModel_ && costs_.oneRowSeconds() > 0) {
      double& cost = model_->record().cost;
      cost = smoothed(cost, watch.seconds() / costs_.oneRowSeconds() / (costs_.of(behind) + draft.size() - 1));
    }
    return draft;
  }

  std::unique_ptr<DraftModel> model_;
  const PassCosts& costs_;
  std::optional<FeatureTree> tree_;
  Repeats repeats_;
  bool usedModel_ = false;
};

}  // namespace

std::unique_ptr<Drafter> makeAuto(DrafterParts parts) { return std::make_unique<Auto>(std::move(parts)); }

}  // namespace skiplane::speculation
