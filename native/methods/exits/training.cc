#include "methods/exits/training.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "methods/exits/grouping.h"
#include "methods/exits/losses.h"

namespace skiplane::exits {
namespace {

enum RandomStream : uint32_t { kDropoutStream, kPolicyStream, kGroupingStream, kAttackStream };

void check(const ClassifierConfig& config, const LabelledBatch& batch, const LossOptions& options) {
  require(batch.inputs.size() > 0, "expected at least one sequence to train on");
  const size_t labels = config.regresses() ? batch.labels.values.size() : batch.labels.classes.size();
  require(labels == batch.inputs.lengths.size(), "expected ", batch.inputs.size(),
          config.regresses() ? " values in a Float32Array" : " labels", ", got ", labels);
  for (const float value : batch.labels.values) require(std::isfinite(value), "expected finite values, got ", value);
  for (const int32_t label : batch.labels.classes) {
    require(label >= 0 && label < config.classes, "expected labels below ", config.classes, ", got ", label);
  }
  const size_t taught = options.distillationWeight > 0 ? labels * config.classes : 0;
  require(batch.labels.teacher.size() == taught, "expected ", taught, " logits of a teacher, got ",
          batch.labels.teacher.size());
  require(taught == 0 || !config.regresses(), "distillation needs classes, and this is a regression");
  require(options.precision != DType::I8, "int8 is for inference; train in f32 or bf16");
  for (const std::vector<double>* weights : {&options.exitWeights, &options.passWeights}) {
    require(static_cast<int>(weights->size()) == config.layers, "expected ", config.layers, " loss weights, got ",
            weights->size());
    for (const double weight : *weights) require(std::isfinite(weight), "expected finite loss weights, got ", weight);
  }
  if (!options.neoKd) return;
  require(static_cast<int>(options.neoKd->gammas.size()) == config.layers, "expected ", config.layers, " gammas, got ",
          options.neoKd->gammas.size());
  require(options.policy.name == "full" && !options.anytime && taught == 0,
          "NEO-KD trains at full depth, with no other teacher and no anytime rule");
}

// Of the sweep's sequences among these rows.
template <class Value>
auto bySequence(Sweep& sweep, const RowsPtr& rows, const Value& valueOf) {
  std::vector<std::decay_t<decltype(valueOf(0))>> values;
  for (const int32_t sequence : sweep.narrow(rows).sequences()) values.push_back(valueOf(sequence));
  return values;
}

void addLabelLosses(Sweep& sweep, const ExitPass& run, const Group& group, const Labels& labels, bool regresses,
                    const LossOptions& options) {
  for (const ExitPass::Head& head : run.heads()) {
    const RowsPtr& rows = head.logits.rows;
    const std::vector<float> weights = bySequence(sweep, rows, [&](int sequence) {
      const auto& byLayer = run.layers()[sequence] == head.layer ? options.exitWeights : options.passWeights;
      return static_cast<float>(byLayer[head.layer - 1] * group.weights[sequence]);
    });
    if (std::all_of(weights.begin(), weights.end(), [](float weight) { return weight == 0; })) continue;
    const auto own = [&](const auto& all) {
      return sweep.device().upload(bySequence(sweep, rows, [&](int sequence) { return all[sequence]; }));
    };
    addLoss(sweep, head.logits, regresses ? LossTarget{{}, own(labels.values)} : LossTarget{own(labels.classes)},
            weights);
  }
}

// Hinton et al., "Distilling the Knowledge in a Neural Network" (2015).
void addDistillation(Sweep& sweep, const Var& logits, const Group& group, const Labels& labels,
                     const LossOptions& options) {
  Device& device = sweep.device();
  const std::vector<int32_t>& sequences = sweep.narrow(logits.rows).sequences();
  if (sequences.empty()) return;
  const float temperature = options.distillationTemperature;
  const Tensor teacher =
      device.gather(device.upload(labels.teacher, logits.value.columns()), device.upload(sequences), DType::F32);
  addLoss(sweep, logits, {{}, teacher, temperature}, bySequence(sweep, logits.rows, [&](int sequence) {
            return options.distillationWeight * temperature * group.weights[sequence];
          }));
}

Batch twice(Batch batch) {
  const auto repeat = [](auto& values) {
    const auto once = values;
    values.insert(values.end(), once.begin(), once.end());
  };
  repeat(batch.lengths);
  repeat(batch.ids);
  repeat(batch.types);
  repeat(batch.pixels);
  return batch;
}

// The perturbed sequences and the clean ones share one pass and one sweep.
StepResult differentiateUnderAttack(const Classifier& model, const Pass& pass, const LabelledBatch& batch,
                                    const ExitPolicy& policy, const NeoKd& neoKd, uint32_t attackKey, uint32_t seed,
                                    const UseGradients& use) {
  const ClassifierConfig& config = model.config();
  const Pass frozen{pass.device, pass.precision, pass.cancelled, nullptr, {}, 0, pass.pruningShare};
  const Var perturbation = perturb(model, frozen, batch.inputs, batch.labels.classes, neoKd.attack, attackKey);
  ExitPass::Options everyHead{nullptr, std::vector(config.layers, true)};
  everyHead.perturbation = &perturbation;
  const ExitPass run(model, pass, twice(batch.inputs), policy, everyHead);

  std::vector<Var> heads;
  for (const ExitPass::Head& head : run.heads()) heads.push_back(head.logits);
  Sweep sweep(pass.device, std::vector(run.layers().size(), true));
  const Allotment allotment =
      Allotment::draw(config.classes, config.layers, neoKd.spreadsClasses, deriveKey(seed, neoKd.epoch));
  const Tensor losses = addNeoKdLoss(sweep, heads, batch.labels.classes, neoKd, allotment);
  pass.tape->run(sweep, /*isLast=*/true);
  use(sweep.gradients());
  const std::vector<float> parts = pass.device.download<float>(losses);
  return {std::accumulate(parts.begin(), parts.end(), 0.0), 0, 1, std::vector(batch.inputs.size(), config.layers),
          run.work()};
}

// One forward pass, then a sweep for each group, whose gradients go to `use`.
StepResult differentiate(const Classifier& model, const LabelledBatch& batch, const LossOptions& options,
                         const Grouping& grouping, const std::atomic<bool>& cancelled, const UseGradients& use) {
  check(model.config(), batch, options);
  const int layers = model.config().layers;
  const uint32_t key = deriveKey(mixBits(options.seed), options.step);
  const auto policy = makePolicy(options.policy, {layers, true, deriveKey(key, kPolicyStream)});
  Tape tape;
  const Pass pass{
      model.device(),       options.precision,  cancelled, &tape, options.dropout, deriveKey(key, kDropoutStream),
      options.pruningShare, /*isTraining=*/true};
  if (options.neoKd)
    return differentiateUnderAttack(model, pass, batch, *policy, *options.neoKd, deriveKey(key, kAttackStream),
                                    options.seed, use);

  std::vector<bool> weightedHeads(layers);
  for (int index = 0; index < layers; ++index) weightedHeads[index] = options.passWeights[index] != 0;
  std::optional<Anytime> anytime;
  if (options.anytime)
    anytime.emplace(pass.device, *options.anytime, batch.inputs.size(), model.config().classes, layers);
  const ExitPass run(model, pass, batch.inputs, *policy,
                     {&batch.labels, weightedHeads, false, nullptr, anytime ? &*anytime : nullptr});

  const std::vector<Group> groups = grouping.split(run.layers(), layers, deriveKey(key, kGroupingStream));
  for (const Group& group : groups) {
    Sweep sweep(pass.device, group.members);
    addLabelLosses(sweep, run, group, batch.labels, model.config().regresses(), options);
    const ExitPass::Head& deepest = run.heads().back();
    if (options.distillationWeight > 0 && deepest.layer == layers)
      addDistillation(sweep, deepest.logits, group, batch.labels, options);
    tape.run(sweep, &group == &groups.back());
    use(sweep.gradients());
  }

  StepResult result{0, 0, static_cast<int>(groups.size()), run.layers(), run.work()};
  for (const Verdict& answer : run.answers()) result.loss += static_cast<double>(answer.loss) / batch.inputs.size();
  return result;
}

}  // namespace

StepResult trainStep(const Classifier& model, Optimizer& optimizer, const LabelledBatch& batch,
                     const LossOptions& options, const std::string& grouping, const OptimizerSettings& settings,
                     const std::atomic<bool>& cancelled) {
  std::vector<Tensor> norms;
  StepResult result =
      differentiate(model, batch, options, Grouping::named(grouping), cancelled,
                    [&](const Gradients& gradients) { norms.push_back(optimizer.step(gradients, settings)); });
  for (const Tensor& deviceNorm : norms) {
    const float norm = model.device().download<float>(deviceNorm)[0];
    if (std::isnan(norm) || norm > result.gradientNorm) result.gradientNorm = norm;
  }
  return result;
}

double useGradients(const Classifier& model, const LabelledBatch& batch, const LossOptions& options,
                    const std::atomic<bool>& cancelled, const UseGradients& use) {
  return differentiate(model, batch, options, Grouping::named("full"), cancelled, use).loss;
}

HostGradients computeGradients(Classifier& model, const LabelledBatch& batch, const LossOptions& options,
                               const std::atomic<bool>& cancelled) {
  HostGradients host;
  const auto download = [&](const Gradients& gradients) { host.take(model.parameters(), gradients); };
  host.loss = useGradients(model, batch, options, cancelled, download);
  return host;
}

}  // namespace skiplane::exits
