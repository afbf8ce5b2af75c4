#include "methods/tuning/distillation.h"

#include <algorithm>
#include <cmath>

#include "methods/tuning/head_loss.h"
#include "model/ops/mixing.h"
#include "model/ops/residual.h"
#include "model/ops/selection.h"

namespace skiplane::tuning {
namespace {

using speculation::Compression;
using speculation::Compressor;
using speculation::kBranches;
using speculation::RowKind;
using speculation::Trace;
using speculation::Traces;

// Biases start at 0 and norms at 1. A matrix halves the size of its input.
void initialize(Parameter& parameter, Device& device, uint32_t seed) {
  const ParameterInfo& info = parameter.info();
  if (info.kind != ParameterKind::Vector)
    return randomize(device, parameter, 0.5F / std::sqrt(static_cast<float>(info.columns)), seed);
  if (info.name.find("Norm.weight") != std::string::npos)
    device.place(device.upload(std::vector(info.columns, 1.F), info.columns), parameter.edit(), 0);
}

}  // namespace

Distillation::Distillation(std::shared_ptr<CachePool> teacher, const DistillingOptions& options,
                           const std::atomic<bool>& cancelled)
    : Run(teacher->decoder().device(), options),
      teacher_(std::move(teacher)),
      draft_(teacher_->decoder(), options.config),
      logitWeight_(options.logitWeight),
      featureWeight_(options.featureWeight) {
  parameters_.absorb(draft_.parameters(), "");
  if (options.tensors) {
    loadParameters(parameters_, *options.tensors, precision_, cancelled, Use::Trained);
  } else {
    for (Parameter& parameter : parameters_) initialize(parameter, device_, seed_);
  }
}

void Distillation::setShortlist(const speculation::Shortlist& shortlist) {
  head_ = std::make_unique<speculation::DraftHead>(teacher(), shortlist, precision_, Use::Frozen);
}

void Distillation::teach(const vision::Reader& reader, int32_t lesson, const Example& chat,
                         const vision::Opening* opening) {
  const Decoder& model = teacher();
  model.checkTokens(chat.tokens);
  checkedAnswers(chat.tokens, chat.answers);
  KvCache cache = model.makeCache(model.config().layers);
  cache.keepOutputs(true);
  if (opening != nullptr) vision::readOpening(reader, *opening, chat.tokens, cache);
  const int start = opening == nullptr ? 0 : opening->length;
  require(std::count(chat.answers.begin(), chat.answers.begin() + start, 0) == start,
          "expected no answer in the opening");
  for (auto first = chat.tokens.begin() + start; first != chat.tokens.end();) {
    const auto end = first + std::min<ptrdiff_t>(model.chunkTokens(), chat.tokens.end() - first);
    model.forward(reader.pass, {{&cache, {first, end}, {}, 0}});
    first = end;
  }
  keepLesson(reader.pass, lesson, cache, {chat.answers.begin() + start, chat.answers.end()});
}

void Distillation::keepLesson(const Pass& pass, int32_t lesson, const KvCache& cache,
                              const std::vector<uint8_t>& answers) {
  Trace trace = Trace::of(pass, teacher(), cache, 0);
  const size_t first = trace.kinds.size() - answers.size();
  for (size_t index = 0; index < answers.size(); ++index) {
    if (answers[index] != 0) trace.kinds[first + index] = RowKind::Answer;
  }
  for (Tensor* part : {&trace.embeddings, &trace.features}) *part = device_.gather(*part, {}, precision_);
  lessons_[lesson] = std::move(trace);
}

const Trace& Distillation::lessonOf(int32_t lesson) const {
  const auto found = lessons_.find(lesson);
  require(found != lessons_.end(), "there is no lesson ", lesson);
  return found->second;
}

TuneResult Distillation::learn(const Pass& pass, Sweep& sweep, const Parts& parts) {
  require(!parts.lessons.empty() && parts.examples.empty(), "expected parts of lessons");
  require(head_ != nullptr, "expected a shortlist before the first step");
  TuneResult result;
  // An answer of one token was never fed to the model, so its lesson has nothing to learn.
  std::vector<std::vector<int32_t>> useful;
  for (const std::vector<int32_t>& lessons : parts.lessons) {
    std::vector<int32_t> own;
    for (const int32_t lesson : lessons) {
      const std::vector<RowKind>& kinds = lessonOf(lesson).kinds;
      const auto answers = static_cast<int>(std::count(kinds.begin(), kinds.end(), RowKind::Answer));
      result.tokens += answers;
      if (answers > 0) own.push_back(lesson);
    }
    if (!own.empty()) useful.push_back(std::move(own));
  }
  LayerWork work(draft_.config().layers);
  std::vector<Tensor> losses;
  for (const std::vector<int32_t>& lessons : useful) {
    Tape tape(pass.tape);
    losses.push_back(learnPart(pass.on(&tape), sweep, lessons, 1 / static_cast<float>(result.tokens), work));
    tape.run(sweep, /*isLast=*/true);
  }
  result.loss = sumOf(losses);
  result.rowsPerLayer = std::move(work.forward);
  return result;
}

Tensor Distillation::learnPart(const Pass& pass, Sweep& sweep, const std::vector<int32_t>& lessons, float weight,
                               LayerWork& work) const {
  std::vector<const Trace*> own;
  Compressor::Steering steering;
  for (const int32_t lesson : lessons) {
    own.push_back(&lessonOf(lesson));
    steering.keys.push_back(deriveKey(pass.randomKey, lesson));
  }
  const Traces traces(device_, own);
  if (draft_.compressor().hasGate() && traces.rowsOf(RowKind::Patch)->count() > 0) {
    steering.gate = draft_.gateLogits(pass, traces);
    if (draft_.compressor().mode() == Compression::Selected) selectBranches(pass, sweep, traces, steering, weight);
  }
  return measure(pass, sweep, traces, steering, weight, work).values;
}

// The loss is the sum over branches of y * their loss, with y a straight-through Gumbel-softmax (Jang, Gu and Poole,
// 2017). So the draft learns from the drawn branch alone, while the gate needs every branch's loss, but no more.
void Distillation::selectBranches(const Pass& pass, Sweep& sweep, const Traces& traces, Compressor::Steering& steering,
                                  float weight) const {
  const RowsPtr gated = steering.gate.rows;
  std::vector<float> noise;
  for (const int32_t sequence : gated->sequences()) {
    for (int branch = 0; branch < kBranches; ++branch)
      noise.push_back(
          static_cast<float>(-std::log(-std::log(randomUniform(deriveKey(steering.keys[sequence], 0), branch)))));
  }
  const Var noisy = dropAndAdd(pass, constant(gated, device_.upload(noise, kBranches)), {}, &steering.gate);

  const Tensor byBranch = device_.matrixLike(noisy.value);
  LayerWork uncounted(draft_.config().layers);
  for (int branch = 0; branch < kBranches; ++branch) {
    steering.branches.assign(steering.keys.size(), static_cast<Compression>(branch));
    const Losses losses = measure(pass.on(nullptr), sweep, traces, steering, weight, uncounted);
    const Var own = selectRows(pass, constant(losses.rows, losses.values), losses.rows->keepSequencesOf(*gated));
    device_.run(SumSegments{own.value.view(), nullptr, own.rows->deviceSegments(), false,
                            sliceColumns(byBranch.view(), branch, 1)});
  }
  sweep.add(softmax(pass, noisy), byBranch);

  const std::vector<float> logits = device_.download<float>(noisy.value);
  auto first = logits.begin();
  for (const int32_t sequence : gated->sequences()) {
    steering.branches[sequence] = static_cast<Compression>(std::max_element(first, first + kBranches) - first);
    first += kBranches;
  }
}

Distillation::Losses Distillation::measure(const Pass& pass, Sweep& sweep, const Traces& traces,
                                           const Compressor::Steering& steering, float weight, LayerWork& work) const {
  const speculation::FeatureDraft::Input input = draft_.input(pass, traces, steering);
  std::vector<int32_t> learnt;
  std::vector<int32_t> targets;
  for (int32_t row = 0; row < input.hidden.rows->count(); ++row) {
    if (input.targets[row] < 0 || traces.kinds[input.targets[row]] != RowKind::Answer) continue;
    learnt.push_back(row);
    targets.push_back(input.targets[row]);
  }
  const int layers = draft_.config().layers;
  LastRows hook(layers, input.hidden.rows->keepRows(learnt));
  const Var out = draft_.stack().forward(pass, input.hidden, {1, layers}, hook, work);
  const Var taught = takeRows(pass, traces.pairs.features, out.rows, targets);
  Losses losses{out.rows, device_.zeros(out.rows->count(), 1, DType::F32)};
  HeadLoss{head_->linear(), weight * logitWeight_, {}, taught.value}.add(pass, sweep, out, losses.values);

  const Var wide = selectRows(pass, out, out.rows, DType::F32);
  const Var wanted = selectRows(pass, taught, out.rows, DType::F32);
  const Tensor weights = device_.upload(std::vector(learnt.size(), weight * featureWeight_));
  const Tensor gradient = device_.matrixLike(wide.value);
  device_.run(SmoothL1{wide.value.view(), wanted.value.view(), weights.data<float>(), gradient.view(),
                       losses.values.data<float>()});
  sweep.add(wide, gradient);
  return losses;
}

}  // namespace skiplane::tuning
