#include "methods/federation/relay.h"

#include <algorithm>
#include <cmath>
#include <cstring>

#include "methods/exits/exit_pass.h"
#include "model/ops/selection.h"

namespace skiplane::federation {
namespace {

using exits::ExitState;

constexpr int64_t kMostPositions = 1 << 24;

// What a sequence's memory is made of, side by side. Either may be absent.
constexpr Tensor ExitState::*kMemories[] = {&ExitState::history, &ExitState::handicaps};

RowsPtr checkedRows(Device& device, const Carried& carried, int positions) {
  require(!carried.lengths.empty(), "expected at least one carried sequence");
  std::vector<int32_t> spans;
  std::vector<int32_t> index;
  int64_t whole = 0;
  for (const int32_t length : carried.lengths) {
    require(length >= 1 && static_cast<size_t>(length) <= carried.positions.size() - index.size(),
            "expected a position for each carried row, and a row in each sequence");
    int32_t previous = -1;
    for (int row = 0; row < length; ++row) {
      const int32_t position = carried.positions[index.size()];
      require(position > previous && position < (row == 0 ? 1 : positions),
              "expected positions that ascend from 0 to below ", positions, ", got ", position);
      index.push_back(static_cast<int32_t>(whole) + (previous = position));
    }
    whole += spans.emplace_back(previous + 1);
    require(whole <= kMostPositions, "expected at most ", int64_t{kMostPositions}, " carried positions");
  }
  require(index.size() == carried.positions.size(), "expected ", index.size(), " carried positions, got ",
          carried.positions.size());
  return Rows::ofLengths(device, spans)->keepRows(index);
}

// Both types end in the same sign and exponent.
Var checkedHidden(const Pass& pass, const Carried& carried, const RowsPtr& rows, int width) {
  constexpr uint16_t kExponent = 0x7f80;
  const size_t size = sizeOf(carried.type);
  require(carried.hidden.size() == size * width * rows->count(), "expected ", rows->count(), " carried rows of ",
          size * width, " bytes, got ", carried.hidden.size(), " bytes");
  for (size_t end = size; end <= carried.hidden.size(); end += size) {
    uint16_t top = 0;
    std::memcpy(&top, &carried.hidden[end - sizeof(top)], sizeof(top));
    if ((top & kExponent) == kExponent) fail(ErrorCode::InvalidArgument, "expected finite carried activations");
  }
  const Tensor values = pass.device.matrix(rows->count(), width, carried.type);
  pass.device.backend().upload(values.data(), carried.hidden.data(), values.bytes());
  return selectRows(pass, constant(rows, values), rows, pass.activationType());
}

ExitState checkedState(Device& device, const Carried& carried, const ClassifierConfig& config,
                       const exits::EarlyHeads* heads) {
  const auto sequences = static_cast<int>(carried.lengths.size());
  require(carried.labels.size() == carried.lengths.size() && carried.streaks.size() == carried.lengths.size(),
          "expected a label and a streak for each carried sequence");
  std::vector<Verdict> verdicts(sequences);
  for (int sequence = 0; sequence < sequences; ++sequence) {
    Verdict& verdict = verdicts[sequence];
    verdict.label = carried.labels[sequence];
    verdict.streak = carried.streaks[sequence];
    require(
        verdict.label >= 0 && verdict.label < config.classes && verdict.streak >= 0 && verdict.streak <= carried.layer,
        "expected carried labels below ", config.classes, " and streaks of at most ", carried.layer);
  }
  ExitState state(device, sequences, heads);
  device.backend().upload(state.verdicts.data(), verdicts.data(), state.verdicts.bytes());
  // Heads give a handicap to every batch, or to none.
  if (heads != nullptr && !heads->handicaps({{1}, {}, {}, {}}).empty())
    state.handicaps = device.matrix(sequences, 1, DType::F32);

  const int columns = state.history.columns() + state.handicaps.columns();
  require(carried.memory.size() == static_cast<size_t>(sequences) * columns, "expected ", columns,
          " numbers of memory for each carried sequence");
  if (columns == 0) return state;
  for (const float value : carried.memory) require(std::isfinite(value), "expected a finite carried memory");
  const Tensor memory = device.upload(carried.memory, columns);
  int first = 0;
  for (const auto part : kMemories) {
    const Tensor& own = state.*part;
    if (own)
      device.run(GatherRows{sliceColumns(memory.view(), first, own.columns()), nullptr, nullptr, {}, {}, own.view()});
    first += own.columns();
  }
  return state;
}

std::vector<float> memoryOf(Device& device, const ExitState& state, const std::vector<int32_t>& sequences) {
  const int columns = state.history.columns() + state.handicaps.columns();
  if (columns == 0) return {};
  const Tensor index = device.upload(sequences);
  const Tensor memory = device.matrix(index.rows(), columns, DType::F32);
  int first = 0;
  for (const auto part : kMemories) {
    const Tensor& own = state.*part;
    if (own)
      device.run(GatherRows{
          own.view(), index.data<int32_t>(), nullptr, {}, {}, sliceColumns(memory.view(), first, own.columns())});
    first += own.columns();
  }
  return device.download<float>(memory);
}

Relayed advance(const Classifier& model, const Pass& pass, Var hidden, const ExitState& state, LayerRange layers,
                const exits::PredictOptions& options) {
  const int depth = model.config().layers;
  require(layers.first <= layers.last && layers.last <= depth, "expected a last layer from ", layers.first, " to ",
          depth, ", got ", layers.last);
  require(!options.anytime, "rows cannot be relayed under an anytime rule; choose another exit policy");
  const auto policy = exits::makePolicy(options.policy, {depth, false, 0});
  std::vector<bool> ownHead(depth);
  ownHead[layers.last - 1] = true;
  exits::ExitPass run(model, pass, state, *policy, {nullptr, ownHead, false, options.earlyHeads.get()});
  hidden = run.advance(std::move(hidden), layers);

  Relayed relayed{{{}, {}, run.layers(), run.work().forward, std::nullopt, std::nullopt}, hidden.rows->sequences(), {}};
  std::vector<Verdict> answers = run.answers();
  Carried& carried = relayed.carried;
  carried.layer = layers.last;
  carried.type = pass.activationType();
  if (!relayed.goingOn.empty()) {
    const std::vector<Verdict> latest = pass.device.download<Verdict>(state.verdicts);
    for (const int32_t sequence : relayed.goingOn) {
      answers[sequence] = latest[sequence];
      relayed.predictions.layers[sequence] = layers.last;
      carried.lengths.push_back(hidden.rows->length(static_cast<int>(carried.labels.size())));
      carried.labels.push_back(latest[sequence].label);
      carried.streaks.push_back(latest[sequence].streak);
    }
    carried.positions = hidden.rows->positions();
    carried.hidden = pass.device.download<uint8_t>(hidden.value);
    carried.memory = memoryOf(pass.device, state, relayed.goingOn);
  }
  for (const Verdict& answer : answers) {
    relayed.predictions.labels.push_back(answer.label);
    relayed.predictions.scores.push_back(answer.probability);
  }
  return relayed;
}

}  // namespace

Relayed relay(const Classifier& model, const Batch& batch, int last, const exits::PredictOptions& options,
              const std::atomic<bool>& cancelled) {
  const Pass pass{model.device(), options.precision, cancelled};
  Var hidden = model.embedder().forward(pass, batch, nullptr);
  return advance(model, pass, std::move(hidden), ExitState(pass.device, batch, options.earlyHeads.get()), {1, last},
                 options);
}

Relayed relay(const Classifier& model, const Carried& carried, int last, const exits::PredictOptions& options,
              const std::atomic<bool>& cancelled) {
  const ClassifierConfig& config = model.config();
  require(carried.layer >= 1 && carried.layer < config.layers, "expected rows from a layer from 1 to ",
          config.layers - 1, ", got ", carried.layer);
  const Pass pass{model.device(), options.precision, cancelled};
  Var hidden = checkedHidden(pass, carried, checkedRows(pass.device, carried, config.positions), config.block.width);
  return advance(model, pass, std::move(hidden), checkedState(pass.device, carried, config, options.earlyHeads.get()),
                 {carried.layer + 1, last}, options);
}

}  // namespace skiplane::federation
