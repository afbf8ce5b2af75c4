#include "methods/speculation/feature_tree.h"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "model/cache_access.h"

namespace skiplane::speculation {
namespace {

// The model's best token is likelier to be the draft's than a draw of the model's is.
constexpr double kGreedySharpness = 0.6;
// Of a node's likelihood, what its children that are worth a row are hoped to add.
constexpr double kChildShare = 0.7;

// A parent comes before its children, and so wins a tie with them.
std::vector<int> likeliestOf(const Draft& tree, int first, int most) {
  std::vector<int> nodes(tree.size() - first);
  std::iota(nodes.begin(), nodes.end(), first);
  std::stable_sort(nodes.begin(), nodes.end(), [&](int a, int b) { return tree.likelihoods[a] > tree.likelihoods[b]; });
  nodes.resize(std::min<size_t>(nodes.size(), most));
  return nodes;
}

Draft keepNodes(const Draft& tree, std::vector<int> nodes) {
  std::sort(nodes.begin(), nodes.end());
  Draft kept;
  std::vector<int> places(tree.size());
  for (const int node : nodes) {
    const int parent = tree.parents[node];
    places[node] = kept.add(tree.tokens[node], parent < 0 ? -1 : places[parent], tree.likelihoods[node]);
  }
  return kept;
}

}  // namespace

FeatureTree::FeatureTree(std::shared_ptr<FeatureSource> source, const Settings& settings, const PassCosts& costs)
    : source_(std::move(source)),
      costs_(costs),
      width_(settings.count("width", 10, 1, Distribution::kMostLeaders)),
      mostNodes_(settings.count("nodes", 60, 2, 1024) - 1),
      mostLevels_(settings.count("depth", 7, 0, 64) + 1),
      adapts_(settings.flag("adapts", true)),
      sharpness_(static_cast<float>(settings.number("sharpness", adapts_ ? kGreedySharpness : 1, 0.01, 100))),
      branch_(settings.count("branch", -1, -1, kBranches - 1)),
      cache_(source_->model.device(), source_->cacheShape, source_->draft.config().layers) {}

Draft FeatureTree::propose(const Occasion& occasion) {
  const Pass& pass = occasion.pass;
  const int mostLevels = std::min(mostLevels_, occasion.tokensLeft - 1);
  spent_ = 0;
  // Every cost is relative to a plain pass, so one comes first.
  const bool awaitsCosts = adapts_ && costs_.oneRowSeconds() == 0 && occasion.otherRows == 0;
  if (occasion.cache == nullptr || mostLevels < 1 || awaitsCosts) return {};

  const bool isWarm = slotsRead_ > 0 && occasion.cache->trunk() - slotsRead_ <= mostLevels_ + 1;
  const Stopwatch watch;
  Draft tree;
  std::vector<int> frontier = {-1};
  std::vector<int32_t> branchOf;  // by node: its number among the cache's branches, if it is there
  Tensor features = catchUp(occasion);
  int levels = 1;
  for (int branches = 0;; ++levels) {
    const int first = tree.size();
    addChildren(occasion, features, frontier, tree);
    if (levels == mostLevels) break;
    const int children = (tree.size() - first) / static_cast<int>(frontier.size());
    frontier = frontierOf(tree, first, levels, occasion.otherRows);
    if (frontier.empty()) break;
    branchOf.resize(tree.size());
    Tokens tokens;
    std::vector<int32_t> parents;
    std::vector<int32_t> parentRows;
    for (const int node : frontier) {
      tokens.push_back(tree.tokens[node]);
      parents.push_back(levels == 1 ? -1 : branchOf[tree.parents[node]]);
      parentRows.push_back((node - first) / children);
      branchOf[node] = branches++;
    }
    const RowsPtr rows = Rows::ofLengths(pass.device, {static_cast<int>(tokens.size())});
    const Pairs pairs{constant(rows, pass.device.upload(source_->model.embeddingsOf(tokens), features.columns())),
                      constant(rows, pass.device.gather(features, pass.device.upload(parentRows), DType::F32))};
    features = advance(pass, source_->draft.fuse(pass, pairs).value, parents);
  }
  double& cost = record().cost;
  if (isWarm && costs_.oneRowSeconds() > 0) cost = smoothed(cost, watch.seconds() / costs_.oneRowSeconds() / levels);
  Draft draft = keepNodes(tree, cutOf(tree, levels, occasion.otherRows).nodes);
  spent_ = 1 + levels * cost + costs_.of(occasion.otherRows + 1 + draft.size()) - costs_.of(occasion.otherRows + 1);
  return draft;
}

void FeatureTree::observe(const Draft& /*draft*/, int accepted) {
  constexpr double kMemory = 0.98;
  if (spent_ == 0) return;
  record().gained = kMemory * record().gained + 1 + accepted;
  record().spent = kMemory * record().spent + std::exchange(spent_, 0);
}

// Drops the last tree, and reads the model's true features for what is new. Returns the guess at the next feature.
Tensor FeatureTree::catchUp(const Occasion& occasion) {
  const Pass& pass = occasion.pass;
  cache_.keepBranch({});
  const Trace trace = Trace::of(pass, source_->model, *occasion.cache, slotsRead_, occasion.choice.tokens().back());
  const Traces traces(pass.device, {&trace});
  const FeatureDraft::Input input = source_->draft.input(pass, traces, steer(pass, traces));
  if (slotsRead_ == 0) notes_["visualRows"] = input.visualRows;
  slotsRead_ = occasion.cache->trunk();
  return advance(pass, input.hidden.value, {});
}

Compressor::Steering FeatureTree::steer(const Pass& pass, const Traces& traces) {
  Compressor::Steering steering{{0}};
  const Compressor& compressor = source_->draft.compressor();
  if (!compressor.hasGate() || traces.rowsOf(RowKind::Patch)->count() == 0) return steering;
  steering.gate = source_->draft.gateLogits(pass, traces);
  const std::vector<float> logits = pass.device.download<float>(steering.gate.value);
  for (size_t branch = 0; branch < logits.size(); ++branch) notes_["gate" + std::to_string(branch)] = logits[branch];
  if (compressor.mode() != Compression::Selected) return steering;
  const int chosen =
      branch_ >= 0 ? branch_ : static_cast<int>(std::max_element(logits.begin(), logits.end()) - logits.begin());
  notes_["branch"] = chosen;
  steering.branches = {static_cast<Compression>(chosen)};
  return steering;
}

// Branches each give their output, and a stretch of the trunk only its last.
Tensor FeatureTree::advance(const Pass& pass, const Tensor& fused, const std::vector<int32_t>& parents) {
  const int layers = cache_.layers();
  const RowsPtr rows = Rows::ofRuns(pass.device, {static_cast<int>(cache_.tokens().size())}, {fused.rows()});
  cache_.append(Tokens(fused.rows(), -1), parents);
  LastRows hook(layers, parents.empty() ? rows->keepRows({fused.rows() - 1}) : rows);
  return advanceCaches(pass, source_->draft.stack(), {&cache_}, constant(rows, fused), {1, layers}, hook).value;
}

void FeatureTree::addChildren(const Occasion& occasion, const Tensor& features, const std::vector<int>& frontier,
                              Draft& tree) const {
  const Pass& pass = occasion.pass;
  const DraftHead& head = source_->head;
  const Tensor logits =
      linear(pass, constant(Rows::ofLengths(pass.device, {features.rows()}), features), head.linear()).value;
  const float temperature = occasion.choice.isGreedy() ? sharpness_ : occasion.choice.temperature();
  const Described described = Described::of(pass.device, logits, head.size(), {temperature}, width_);
  for (int row = 0; row < logits.rows(); ++row) {
    const int parent = frontier[row];
    const Distribution& own = described.rows[row];
    for (int rank = 0; rank < std::min(width_, head.size()); ++rank) {
      const float share = std::exp(described.logProbability(row, own.logits[rank]));
      // This also makes a NaN 0, so that no child is likelier than its parent.
      const float bounded = share > 0 ? std::min(share, 1.F) : 0;
      tree.add(head.token(own.tokens[rank]), parent, bounded * (parent < 0 ? 1 : tree.likelihoods[parent]));
    }
  }
}

// The pass's other rows count as a token each.
FeatureTree::Cut FeatureTree::cutOf(const Draft& tree, int levels, int otherRows) const {
  Cut cut{likeliestOf(tree, 0, mostNodes_)};
  if (!adapts_) return cut;
  const int rows = otherRows + 1;
  double expected = rows;
  int best = 0;
  for (int count = 0; count <= static_cast<int>(cut.nodes.size()); ++count) {
    if (count > 0) expected += tree.likelihoods[cut.nodes[count - 1]];
    const double speed = expected / (costs_.of(rows + count) + levels * source_->record.cost);
    if (speed <= cut.speed) continue;
    cut.speed = speed;
    best = count;
  }
  cut.nodes.resize(best);
  return cut;
}

// The nodes from `first` on that get children. None do if another level would not repay its time.
std::vector<int> FeatureTree::frontierOf(const Draft& tree, int first, int levels, int otherRows) const {
  constexpr int kRowsAhead = 4;  // the costs of single rows are too noisy
  std::vector<int> frontier = likeliestOf(tree, first, width_);
  if (!adapts_) return frontier;
  const Cut cut = cutOf(tree, levels, otherRows);
  const int rows = otherRows + 1 + static_cast<int>(cut.nodes.size());
  const double rowCost = std::max(0.02, (costs_.of(rows + kRowsAhead) - costs_.of(rows)) / kRowsAhead);
  double gain = -cut.speed * source_->record.cost;
  size_t worthy = 0;
  for (; worthy < frontier.size(); ++worthy) {
    const double own = kChildShare * tree.likelihoods[frontier[worthy]] - cut.speed * rowCost;
    if (own <= 0) break;
    gain += own;
  }
  frontier.resize(gain > 0 ? worthy : 0);
  return frontier;
}

std::unique_ptr<Drafter> makeSpecVlm(DrafterParts parts) {
  require(parts.features != nullptr, "the drafter specvlm needs a distilled draft");
  return std::make_unique<FeatureTree>(std::move(parts.features), parts.settings, parts.costs);
}

}  // namespace skiplane::speculation
