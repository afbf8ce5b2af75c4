#include "methods/tuning/fine_tuning.h"

#include <cmath>

#include "methods/tuning/head_loss.h"

namespace skiplane::tuning {
namespace {

bool startsWith(const std::string& name, const char* prefix) { return name.rfind(prefix, 0) == 0; }

// Only the learnt rows ask queries in the last layer. The rest is the reducer's hook's to say.
class LearntRows final : public LastRows {
 public:
  LearntRows(int layers, const Sheet& sheet, std::unique_ptr<LayerHook> reducer)
      : LastRows(layers, sheet.learntRows), layers_(layers), reducer_(std::move(reducer)) {}

  Var afterLayer(int layer, const Var& hidden) override {
    return layer < layers_ ? reducer_->afterLayer(layer, hidden) : hidden;
  }
  BlockChanges changes(int layer, const RowsPtr& entering) override { return reducer_->changes(layer, entering); }

 private:
  int layers_;
  std::unique_ptr<LayerHook> reducer_;
};

}  // namespace

FineTuning::FineTuning(Device& device, const FineTuningOptions& options, const std::atomic<bool>& cancelled)
    : Run(device, options),
      model_(device, options.config, options.tensors, precision_, cancelled,
             options.trains == Trains::Whole ? Use::Trained : Use::Frozen),
      trainsTower_(options.trains == Trains::Whole && !options.freezesTower),
      checkpoints_(options.checkpoints),
      lossRows_(options.lossRows) {
  require(options.tower || (options.trains != Trains::Projector && !options.reducer),
          "this model takes no images, so it has no projector and no reducer");
  parameters_.absorb(model_.parameters(), "");
  for (const auto& [name, pieces] : options.tensors) {
    if (options.trains != Trains::Whole && startsWith(name, "embedding.") && !pieces.empty())
      tablesInFiles_[name] = pieces;
  }
  if (options.trains == Trains::Adapters) addAdapters(options.rank, options.alpha);
  if (options.tower) addTower(*options.tower, cancelled);
  if (options.reducer) reducer_ = makeTrainedReducer(*options.reducer, options.config.layers, parameters_);
}

// `down` has the variance of the authors' uniform draw.
void FineTuning::addAdapters(int rank, float alpha) {
  require(rank >= 1 && rank <= 1024, "expected a rank from 1 to 1024, got ", rank);
  const auto count = static_cast<int>(parameters_.size());
  for (int index = 0; index < count; ++index) {
    const ParameterInfo& info = parameters_[index].info();
    if (info.kind != ParameterKind::Matrix || !startsWith(info.name, "blocks.")) continue;
    Parameter* down = parameters_.add({info.name + ".down", ParameterKind::Matrix, rank, info.columns});
    Parameter* up = parameters_.add({info.name + ".up", ParameterKind::Matrix, info.rows, rank});
    randomize(device_, *down, 1 / std::sqrt(3 * static_cast<float>(info.columns)), seed_);
    parameters_[index].adapter = {down, up, alpha / static_cast<float>(rank)};
  }
}

void FineTuning::addTower(const TowerFiles& files, const std::atomic<bool>& cancelled) {
  require(!model_.config().rotaries.empty(), "expected a model that sees to have rotary positions");
  tower_ = std::make_unique<Tower>(device_, files.config, model_.config().block.width, files.tensors, precision_,
                                   cancelled, Use::Trained);
  for (Parameter& parameter : tower_->parameters()) {
    if (startsWith(parameter.info().name, "projector.") || &parameter == tower_->newline()) {
      parameter.markNew();
    } else {
      parameter.isFrozen = !trainsTower_;
    }
  }
  parameters_.absorb(tower_->parameters(), "tower.");
}

TuneResult FineTuning::learn(const Pass& pass, Sweep& sweep, const Parts& parts) {
  require(!parts.examples.empty() && parts.lessons.empty(), "expected parts of examples");
  TuneResult result;
  std::vector<Sheet> sheets;
  sheets.reserve(parts.examples.size());
  for (const std::vector<Example>& examples : parts.examples)
    result.tokens += sheets.emplace_back(model_, tower_.get(), examples).learntRows->count();

  const int layers = model_.config().layers;
  LayerWork work(layers);
  std::vector<Tensor> losses;
  for (Sheet& sheet : sheets) {
    Tape tape(pass.tape);
    Pass own = pass.on(&tape);
    own.checkpoints = checkpoints_;
    LearntRows hook(layers, sheet, reducer_ ? reducer_->hookFor(own, sheet) : std::make_unique<LayerHook>());
    const Var out =
        model_.stack().forward(own, hook.afterLayer(0, sheet.input(own, trainsTower_)), {1, layers}, hook, work);
    const HeadLoss loss{
        model_.head(), 1 / static_cast<float>(result.tokens), device_.upload(sheet.labels), {}, lossRows_};
    loss.add(own, sweep, model_.features(own, out),
             losses.emplace_back(device_.zeros(out.value.rows(), 1, DType::F32)));
    tape.run(sweep, /*isLast=*/true);
  }
  result.loss = sumOf(losses) + (reducer_ ? reducer_->penalize(sweep) : 0);
  result.rowsPerLayer = std::move(work.forward);
  return result;
}

}  // namespace skiplane::tuning
