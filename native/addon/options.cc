#include "addon/options.h"

namespace skiplane::addon {
namespace {

exits::PolicySpec toPolicy(const Argument& policy) { return {policy["name"].text(), policy["values"].numbers()}; }

Biases toBiases(const Argument& unbiased) {
  Biases biases;
  if (!unbiased.isGiven()) return biases;
  for (const Argument& part : unbiased.items()) {
    *part.choice<bool*>({{"queryKeyValue", &biases.queryKeyValue},
                         {"output", &biases.output},
                         {"feedForward", &biases.feedForward},
                         {"norm", &biases.norm},
                         {"pooler", &biases.pooler}}) = false;
  }
  return biases;
}

HeadConfig toHeadConfig(const Argument& head) {
  const std::string pooler = head["pooler"].text();
  return {head["pooling"].choice<Pooling>({{"first", Pooling::First}, {"mean", Pooling::Mean}}),
          head["dropsInput"].boolean(),
          pooler == "none"   ? Activation::None
          : pooler == "tanh" ? Activation::Tanh
                             : toActivation(head["pooler"]),
          head["norm"].boolean()};
}

std::optional<exits::AnytimeRule> toAnytimeRule(const Argument& given) {
  constexpr double kLargest = 1e30;
  if (!given.isGiven()) return std::nullopt;
  CombineRule rule;
  rule.combination = given["combination"].choice<Combination>(
      {{"product", Combination::Product}, {"mixture", Combination::Mixture}, {"caching", Combination::Caching}});
  rule.factor = given["factor"].choice<Factor>({{"gate", Factor::Gate},
                                                {"floor", Factor::Floor},
                                                {"heaviside", Factor::Heaviside},
                                                {"clipped", Factor::Clipped},
                                                {"softplus", Factor::Softplus},
                                                {"exponential", Factor::Exponential},
                                                {"sigmoid", Factor::Sigmoid}});
  rule.shift = static_cast<float>(given["shift"].number(-kLargest, kLargest));
  rule.bound = static_cast<float>(given["bound"].number(-kLargest, kLargest));
  rule.adaptive = given["line"].isGiven();
  if (rule.adaptive) {
    const std::vector<Argument> line = given["line"].items();
    require(line.size() == std::size(rule.line), "expected a line of 4 numbers, got ", line.size());
    for (size_t i = 0; i < line.size(); ++i) rule.line[i] = static_cast<float>(line[i].number(-kLargest, kLargest));
  }
  return exits::AnytimeRule{rule, given["risingWeights"].boolean(), given["gatesAlone"].flag()};
}

exits::Attack toAttack(const Argument& attack) {
  using exits::AttackKind;
  const auto kind = attack["kind"].choice<AttackKind>(
      {{"single", AttackKind::Single}, {"average", AttackKind::Average}, {"max-average", AttackKind::MaxAverage}});
  return {kind,
          kind == AttackKind::Single ? attack["layer"].int32() : 0,
          attack["epsilon"].size(),
          attack["stepSize"].size(),
          attack["steps"].int32(),
          attack["randomStart"].boolean(),
          attack["sparedIds"].int32s()};
}

exits::NeoKd toNeoKd(const Argument& given) {
  using exits::Teachers;
  return {toAttack(given["attack"]),
          given["teachers"].choice<Teachers>({{"neighbours", Teachers::Neighbours},
                                              {"own", Teachers::Own},
                                              {"all", Teachers::All},
                                              {"skd", Teachers::Skd},
                                              {"ard", Teachers::Ard}}),
          given["alpha"].size(),
          given["beta"].size(),
          given["gammas"].numbers(),
          given["spreadClasses"].boolean(),
          given["epoch"].uint32()};
}

std::optional<ExitScore> toSubstitute(const Argument& score) {
  return score.choice<std::optional<ExitScore>>({{"meta", std::nullopt},
                                                 {"probability", ExitScore::Probability},
                                                 {"gap", ExitScore::Gap},
                                                 {"entropy", ExitScore::Entropy},
                                                 {"divergence", ExitScore::Divergence},
                                                 {"random", ExitScore::Random}});
}

}  // namespace

DType toPrecision(const Argument& precision) {
  return precision.choice<DType>({{"f32", DType::F32}, {"bf16", DType::BF16}, {"int8", DType::I8}});
}

const char* precisionName(DType precision) {
  return precision == DType::F32 ? "f32" : precision == DType::BF16 ? "bf16" : "int8";
}

Activation toActivation(const Argument& activation) {
  return activation.choice<Activation>({{"gelu", Activation::Gelu},
                                        {"gelu-tanh", Activation::GeluTanh},
                                        {"quick-gelu", Activation::QuickGelu},
                                        {"relu", Activation::Relu},
                                        {"silu", Activation::Silu}});
}

ImageConfig toImageConfig(const Argument& image) {
  return {image["height"].int32(), image["width"].int32(), image["patch"].int32(), image["mean"].numbers(),
          image["deviation"].numbers()};
}

BlockConfig toBlockConfig(const Argument& given) {
  return {given["width"].int32(),
          given["heads"].int32(),
          given["feedForwardWidth"].int32(),
          toActivation(given["activation"]),
          given["normEpsilon"].size(),
          given["preNorm"].flag(),
          given["gated"].flag(),
          toBiases(given["unbiased"])};
}

ClassifierConfig toClassifierConfig(const Argument& given) {
  ClassifierConfig config;
  config.vocabulary = given["vocabulary"].int32();
  config.positions = given["positions"].int32();
  config.tokenTypes = given["tokenTypes"].int32();
  config.layers = given["layers"].int32();
  config.classes = given["classes"].int32();
  config.block = toBlockConfig(given);
  if (given["rotaryBases"].isGiven()) config.rotaryBases = given["rotaryBases"].numbers();
  if (given["windows"].isGiven()) config.windows = given["windows"].numbers();
  if (given["paddingId"].isGiven()) config.paddingId = given["paddingId"].int32();
  if (given["image"].isGiven()) config.image = toImageConfig(given["image"]);
  if (given["head"].isGiven()) config.head = toHeadConfig(given["head"]);
  config.withoutExits = given["withoutExits"].flag();
  return config;
}

devices::RuntimeOptions toRuntimeOptions(const Argument& runtime) {
  devices::RuntimeOptions options;
  options.device = runtime["device"].text();
  if (devices::isCuda(options.device)) {
    options.library = runtime["library"].text();
  } else {
    options.instructionSet = runtime["instructionSet"].text();
    options.threads = runtime["threads"].int32();
  }
  return options;
}

Batch toBatch(const Argument& batch) {
  if (batch["pixels"].isGiven()) return {batch["lengths"].int32s(), {}, {}, batch["pixels"].bytes()};
  return {batch["lengths"].int32s(),
          batch["ids"].int32s(),
          batch["types"].int32s(),
          {},
          batch["focus"].isGiven() ? batch["focus"].int32s() : std::vector<int32_t>()};
}

std::vector<Batch> toBatches(const Argument& batches) {
  std::vector<Batch> all;
  for (const Argument& batch : batches.items()) all.push_back(toBatch(batch));
  return all;
}

exits::Labels toLabels(const Argument& labels) {
  if (labels.isFloat32Array()) return {{}, labels.floats()};
  return {labels.int32s(), {}};
}

exits::PredictOptions PredictRequest::on(const Engine& engine) const {
  exits::PredictOptions resolved = options;
  if (makeHeads) resolved.earlyHeads = makeHeads(engine);
  return resolved;
}

PredictRequest toPredictRequest(const Argument& options, bool traces) {
  PredictRequest request{{toPrecision(options["precision"]), toPolicy(options["policy"]), traces}};
  request.options.anytime = toAnytimeRule(options["policy"]["anytime"]);
  if (options["deadline"].isGiven()) {
    const std::chrono::duration<double, std::milli> left(options["deadline"].number(0, 1e12));
    request.options.due =
        exits::Deadline::Clock::now() + std::chrono::duration_cast<exits::Deadline::Clock::duration>(left);
  }
  if (const Argument attack = options["attack"]; attack.isGiven()) {
    request.options.adversary = {toAttack(attack), attack["labels"].int32s(), toPrecision(attack["precision"]),
                                 attack["seed"].uint32()};
  }
  if (const Argument score = options["policy"]["catScore"]; score.isGiven()) {
    request.makeHeads = [substitute = toSubstitute(score)](const Engine& engine) {
      return engine.cat.scoredBy(substitute);
    };
  } else if (const Argument shortcut = options["policy"]["shortcut"]; shortcut.isGiven()) {
    request.makeHeads = [variant = toShortcut(shortcut["variant"]),
                         meanLength = static_cast<float>(shortcut["meanLength"].number(1, 1e9))](const Engine& engine) {
      return engine.shortcuts.heads(variant, meanLength);
    };
  }
  return request;
}

exits::Shortcut toShortcut(const Argument& variant) {
  using exits::Shortcut;
  return variant.choice<Shortcut>({{"matrix", Shortcut::Matrix},
                                   {"identity", Shortcut::Identity},
                                   {"attention", Shortcut::Attention},
                                   {"feed-forward", Shortcut::FeedForward},
                                   {"norms", Shortcut::Norms}});
}

tokens::ReducerSpec toReducerSpec(const Argument& thinning) {
  using tokens::Estimator;
  tokens::ReducerSpec spec{thinning["reducer"].text(), thinning["layers"].numbers(), thinning["ratio"].fraction()};
  const Argument learning = thinning["learning"];
  if (!learning.isGiven()) return spec;
  spec.estimation = {
      learning["estimator"].choice<Estimator>({{"gumbel", Estimator::Gumbel},
                                               {"straight-through", Estimator::StraightThrough},
                                               {"second-order", Estimator::SecondOrder}}),
      learning["sampler"].choice<Sampler>(
          {{"pivotal", Sampler::Pivotal}, {"pareto", Sampler::Pareto}, {"adjusted-pareto", Sampler::AdjustedPareto}})};
  spec.temperature = static_cast<float>(learning["temperature"].number(1e-3, 1e3));
  spec.penalty = learning["penalty"].size();
  spec.seed = learning["seed"].uint32();
  return spec;
}

exits::FitOptions toFitOptions(const Argument& options) {
  return {toPrecision(options["precision"]), options["tolerance"].size(), options["seed"].uint32()};
}

exits::LossOptions toLossOptions(const Argument& options) {
  const auto rate = [dropout = options["dropout"]](const char* site) {
    return static_cast<float>(dropout[site].fraction());
  };
  exits::LossOptions loss{toPrecision(options["precision"]),
                          toPolicy(options["policy"]),
                          options["exitWeights"].numbers(),
                          options["passWeights"].numbers(),
                          {rate("hidden"), rate("attention"), rate("head")},
                          options["seed"].uint32(),
                          options["step"].uint32()};
  if (options["pruningShare"].isGiven()) loss.pruningShare = options["pruningShare"].number(0, 1);
  loss.anytime = toAnytimeRule(options["policy"]["anytime"]);
  if (options["distillation"].isGiven()) {
    loss.distillationWeight = options["distillation"]["weight"].size();
    loss.distillationTemperature = static_cast<float>(options["distillation"]["temperature"].number(1e-3, 1e3));
  }
  if (options["neoKd"].isGiven()) loss.neoKd = toNeoKd(options["neoKd"]);
  return loss;
}

Slot toSlot(const Argument& slot) {
  return slot.choice<Slot>({{"value", Slot::Value}, {"mean", Slot::Mean}, {"variance", Slot::Variance}});
}

OptimizerSettings toOptimizerSettings(const Argument& optimizer) {
  return {optimizer["name"].choice<UpdateRule>({{"adamw", UpdateRule::AdamW}, {"sgd", UpdateRule::Sgd}}),
          optimizer["learningRate"].size(),
          optimizer["headRateScale"].size(),
          optimizer["beta1"].fraction(),
          optimizer["beta2"].fraction(),
          optimizer["epsilon"].size(),
          optimizer["weightDecay"].size(),
          optimizer["clipNorm"].size()};
}

}  // namespace skiplane::addon
