#include "methods/vision/guide.h"

#include <cmath>

#include "methods/vision/measures.h"

namespace skiplane::vision {
namespace {

// The backward sweep meets the layers from the deepest on, which is the order in which a row vector takes them.
class Relevance final : public LastRows {
 public:
  Relevance(const Pass& pass, int layers, const Rows& rows) : LastRows(layers, rows.firstRows()), pass_(pass) {
    std::vector<float> first(rows.count());
    first[0] = 1;
    row = pass.device.upload(first);
  }

  BlockChanges changes(int layer, const RowsPtr& /*entering*/) override {
    return {nullptr, nullptr, [this, layer](const Attended& attended) {
              pass_.record(attended.mixed, [this, layer, attended](Sweep& sweep, const Tensor& gradient) {
                take(attended, gradient);
                if (layer > 1) sweep.add(attended.mixed, gradient);
              });
            }};
  }

  Tensor row;

 private:
  void take(const Attended& attended, const Tensor& gradient) {
    Device& device = pass_.device;
    const Tensor sums = device.matrixLike(row);
    AttentionWeights kernel = Weighing(device, attended, /*isCausal=*/false).kernel;
    kernel.weights = row.data<float>();
    kernel.sums = sums.data<float>();
    kernel.values = attended.values();
    kernel.outGradient = gradient.view();
    device.run(kernel);
    device.run(GatherRows{sums.view(), nullptr, nullptr, {}, row.view(), row.view()});
  }

  const Pass& pass_;
};

std::vector<float> gradientOfCosine(std::vector<float> image, const std::vector<float>& text) {
  const auto dot = [](const std::vector<float>& a, const std::vector<float>& b) {
    double sum = 0;
    for (size_t i = 0; i < a.size(); ++i) sum += static_cast<double>(a[i]) * b[i];
    return sum;
  };
  const double lengths = std::sqrt(dot(image, image) * dot(text, text));
  const double along = dot(image, text) / dot(image, image);
  for (size_t i = 0; i < image.size(); ++i) image[i] = static_cast<float>((text[i] - along * image[i]) / lengths);
  return image;
}

}  // namespace

Guide::Guide(Device& device, const GuideFiles& files, const std::atomic<bool>& cancelled)
    : text_(device, files.text, files.textTensors, std::nullopt, cancelled),
      config_(checkedEncoder(files.tail)),
      skipped_(files.skipped),
      parameters_(device),
      stack_(parameters_, config_, /*inputIsNormalized=*/false),
      finalNorm_(config_.block.normIf(true, parameters_, "finalNorm")),
      head_(parameters_, "head", config_.block.width, files.text.outputs, /*biased=*/false) {
  require(files.text.outputs > 0 && skipped_ >= 0 && skipped_ <= 1 << 10, "expected a guide with outputs and layers");
  loadParameters(parameters_, files.tailTensors, std::nullopt, cancelled, Use::Frozen);
}

std::vector<float> Guide::textFeatures(const Pass& pass, const std::vector<int32_t>& tokens) const {
  text_.checkTokens(tokens);
  KvCache cache = text_.makeCache(text_.config().layers);
  return pass.device.download<float>(text_.logits(pass, text_.forward(pass, {{&cache, tokens}})));
}

Tensor Guide::relevance(const Pass& pass, const Var& state, const std::vector<float>& text) const {
  LayerWork work(config_.layers);
  Tape tape;
  const Pass taped = pass.on(&tape);
  Relevance hook(taped, config_.layers, *state.rows);
  const Var out = stack_.forward(taped, taped.result(state.rows, state.value), {1, config_.layers}, hook, work);
  const Var image = linear(taped, norm(taped, out, {}, nullptr, *finalNorm_), head_);
  Sweep sweep(pass.device, {true}, Sweep::Reach::InputsOnly);
  sweep.add(image, pass.device.upload(gradientOfCosine(pass.device.download<float>(image.value), text),
                                      image.value.columns()));
  tape.run(sweep, /*isLast=*/true);
  return hook.row;
}

}  // namespace skiplane::vision
