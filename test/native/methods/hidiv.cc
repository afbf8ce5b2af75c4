// HiDivDrop's worked examples, and what its hook does to the rows of a deep model.
#include <algorithm>

#include "methods/vision/hidiv_drop.h"
#include "methods/vision/hidiv_top_k.h"
#include "methods/vision/layer_measures.h"
#include "methods/vision/measures.h"
#include "model/decoder.h"
#include "random_files.h"

namespace skiplane::test {
namespace {

using namespace vision;
using Indices = std::vector<int32_t>;

constexpr double kFivePlaces = 6e-6;

void testMask(Suite& suite) {
  Tape tape;
  const Pass pass = suite.pass(&tape);
  const RowsPtr rows = Rows::ofLengths(suite.device, {4});
  const Var scores = pass.result(rows, suite.device.upload(Numbers{0.1F, 0.4F, 0.2F, 0.3F}));
  const Var ratio = pass.result(rows->firstRows(), suite.device.upload(Numbers{0.5F}));
  const Ranking ranking = rankMask(pass, scores, ratio);
  suite.expect("HiDivDrop's ranks, in quarters", suite.device.download<int32_t>(ranking.places) == Indices{1, 4, 2, 3});
  suite.expectNear("its soft mask", suite.read(ranking.mask.value), {0.26894F, 0.88080F, 0.5F, 0.73106F}, kFivePlaces);

  // Rows 1 and 3 stay. Each one's dot product with its gradient is 1, and so is the gradient of its mask.
  const Numbers states = {2, 1, 0.5F, 4};
  const Numbers upstream = {0.25F, 0.5F, 4, -0.25F};
  const Var kept = pass.result(rows->keepRows({1, 3}), suite.device.upload(states, 2));
  const Var out = passThrough(pass, kept, ranking.mask);
  suite.expect("its survivors are as they were", suite.read(out.value) == states);
  Sweep sweep(suite.device, {});
  sweep.add(out, suite.device.upload(upstream, 2));
  tape.run(sweep, /*isLast=*/true);
  suite.expect("and so is their gradient", suite.read(sweep.take(kept)) == upstream);
  suite.expectNear("its ratio's gradient", suite.read(sweep.take(ratio)), {-1.20642F}, kFivePlaces);
  suite.expectNear("its scores' gradient", suite.read(sweep.take(scores)), {-0.30161F, 0.11837F, -0.30161F, 0.48484F},
                   kFivePlaces);
}

void testIlvas(Suite& suite) {
  const Numbers here = {0.6F, 0.1F, 0.1F, 0.2F, 0.5F, 0.1F};
  const Numbers later = {0.2F, 0.1F, 0.7F, 0.6F, 0.5F, 0};
  suite.expectNear("ILVAS of the best patch, the best two, and all three",
                   {attentionSimilarity(here, later, 2, 1), attentionSimilarity(here, later, 2, 2),
                    attentionSimilarity(here, later, 2, 9)},
                   {0.6F, 0.8F, (1.6F + 0.70710678F) / 3});
}

// Reads 35 rows of text, 576 patches and a question of 10, on the paper's layers with a mean of 64 patches.
class DeepReading final : public LayerHook {
 public:
  static constexpr int kLayers = 32;
  static constexpr int kInject = 9;
  static constexpr int kFirstPatch = 35;
  static constexpr int kQuestion = 611;
  static constexpr int kRows = 621;

  DeepReading(Suite& suite, const Decoder& model, uint32_t picture) : suite_(suite) {
    const RowsPtr rows = Rows::ofLengths(suite.device, {kRows});
    Numbers input(size_t{kRows} * kToyWidth);
    for (int i = 0; i < kRows * kToyWidth; ++i) {
      const bool isPatch = i / kToyWidth >= kFirstPatch && i / kToyWidth < kQuestion;
      input[i] = static_cast<float>(2 * randomUniform(isPatch ? picture : 0, i) - 1);
    }
    ReducerSpec spec{"hidivdrop", 1, Settings({{"inject", kInject}, {"exit", 25}})};
    spec.filters = {10, 14, 16, 18};
    spec.stages = {128 / 576.0, 80 / 576.0, 42 / 576.0, 20 / 576.0};
    drop_.emplace(suite.pass(), HiDivSchedule(spec, kLayers),
                  ChatRows{rows, rows->keepRows(counting(kFirstPatch, kQuestion)), rows->keepRows({kRows - 1}), rows});
    LayerWork work(kLayers);
    model.stack().forward(suite.pass(), drop_->afterLayer(0, constant(rows, suite.device.upload(input, kToyWidth))),
                          {1, kLayers}, *this, work);
  }

  BlockChanges changes(int layer, const RowsPtr& entering) override {
    positions.push_back(entering->positions());
    return drop_->changes(layer, entering);
  }

  Var afterLayer(int layer, const Var& hidden) override {
    outputs.push_back(suite_.read(hidden.value));
    return drop_->afterLayer(layer, hidden);
  }

  std::vector<Indices> positions;
  std::vector<Numbers> outputs;

 private:
  Suite& suite_;
  std::optional<HiDivDrop> drop_;
};

void testDeepModel(Suite& suite) {
  RandomFile file;
  const DecoderConfig config = toyDecoder(suite.device, file, DeepReading::kLayers, /*keyHeads=*/1);
  const std::atomic<bool> cancelled(false);
  const Decoder model(suite.device, config, file.tensors, std::nullopt, cancelled);
  const DeepReading one(suite, model, 1);
  const DeepReading other(suite, model, 2);
  for (int index = 0; index < DeepReading::kLayers; ++index) {
    const std::string layer = "layer " + std::to_string(index + 1);
    const Indices& positions = one.positions[index];
    suite.expect(layer + " has the question at 611 to 620",
                 Indices(positions.end() - 10, positions.end()) == counting(611, 621));
    suite.expect(layer + " has the same bits for two pictures only before the injection",
                 (one.outputs[index] == other.outputs[index]) == (index + 1 < DeepReading::kInject));
    if (index < DeepReading::kInject) continue;
    const Indices& before = one.positions[index - 1];
    suite.expect(layer + " has no position that the last lacked",
                 std::includes(before.begin(), before.end(), positions.begin(), positions.end()));
  }
}

}  // namespace

void testHiDivDrop(Suite& suite) {
  testMask(suite);
  testIlvas(suite);
  if (suite.takesRealSizes()) testDeepModel(suite);
}

}  // namespace skiplane::test
