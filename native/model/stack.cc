#include "model/stack.h"

#include "model/ops/selection.h"

namespace skiplane {
namespace {

// Inference takes many rows through a layer a chunk at a time. A chunk's activations stay in cache, while the
// survivors of all the chunks still meet to fill the deep layers.
Var forwardInChunks(const Pass& pass, const Block& block, const Var& input, const RowsPtr& outRows,
                    const BlockChanges& changes) {
  const Rows& rows = *input.rows;
  const int limit = pass.device.backend().traits().chunkRows;
  if (pass.tape != nullptr || rows.segmentCount() == 1 || rows.count() <= limit + limit / 4)
    return block.forward(pass, input, outRows, changes);

  Var out = pass.result(outRows, input.value.columns(), input.value.type());
  for (int first = 0, end = 0; first < rows.segmentCount(); first = end) {
    pass.stopIfCancelled();
    const bool takesRest = rows.count() - rows.offset(first) <= limit + limit / 4;
    end = first + 1;
    while (end < rows.segmentCount() && (takesRest || rows.offset(end + 1) - rows.offset(first) <= limit)) ++end;
    const RowsPtr chunk = rows.sliceSegments(first, end);
    const Var part = block.forward(pass, pass.result(chunk, input.value.slice(rows.offset(first), chunk->count())),
                                   outRows == input.rows ? chunk : outRows->sliceSegments(first, end), changes);
    pass.device.place(part.value, out.value, outRows->offset(first));
  }
  return out;
}

// Chen et al., "Training Deep Nets with Sublinear Memory Cost" (2016). The first run has a tape too, for the same bits.
Var forwardTwice(const Pass& pass, const Block& block, const Var& input, const RowsPtr& outRows,
                 const BlockChanges& changes) {
  const auto run = [pass, &block, input, outRows, changes](Tape& tape) {
    return block.forward(pass.on(&tape), input, outRows, changes);
  };
  Tape dropped(pass.tape);
  Var out = pass.result(outRows, run(dropped).value);
  pass.record(out, [run, outer = pass.tape](Sweep& sweep, const Tensor& gradient) {
    Tape again(outer);
    sweep.add(run(again), gradient);
    again.run(sweep, /*isLast=*/true);
  });
  return out;
}

}  // namespace

Stack::Stack(Parameters& parameters, const StackConfig& config, bool inputIsNormalized) {
  const BlockConfig& block = config.block;
  std::vector<std::shared_ptr<RotaryTable>> tables;
  const auto tableOf = [&](const Rotary& rotary) {
    for (const auto& table : tables) {
      if (table->rotary() == rotary) return table;
    }
    return tables.emplace_back(std::make_shared<RotaryTable>(parameters.device(), rotary));
  };
  for (int index = 0; index < config.layers; ++index) {
    const int window = config.windows.empty() ? 0 : static_cast<int>(config.windows[index]);
    AttentionShape attention{block.heads, window, false, nullptr, index + 1, block.attentionScale, config.causal};
    if (!config.rotaries.empty()) attention.rotary = tableOf(config.rotaries[index]);
    if (!config.rotaryBases.empty())
      attention.rotary = tableOf(Rotary::ofBase(config.rotaryBases[index], block.width / block.heads));
    blocks_.emplace_back(parameters, "blocks." + std::to_string(index), block, attention,
                         index > 0 || !inputIsNormalized);
  }
}

void Stack::thin(int window, std::unique_ptr<TokenReducer> reducer) {
  for (Block& block : blocks_) block.setBand(window);
  reducer_ = std::move(reducer);
}

Var Stack::forward(const Pass& pass, Var hidden, LayerRange layers, LayerHook& hook, LayerWork& work) const {
  Thinned state{std::move(hidden)};
  for (int index = layers.first - 1; index < layers.last && state.hidden.rows->count() > 0; ++index) {
    pass.stopIfCancelled();
    const RowsPtr entering = state.hidden.rows;
    BlockChanges changes = hook.changes(index + 1, entering);
    changes.keys = state.mask ? &*state.mask : nullptr;
    const bool runsTwice = pass.checkpoints && pass.tape != nullptr && !changes.watch && !state.mask;
    state.hidden = (runsTwice ? forwardTwice : forwardInChunks)(pass, blocks_[index], state.hidden,
                                                                hook.outRows(index + 1, entering), changes);
    work.forward[index] += entering->count();
    pass.record(state.hidden,
                [&work, index, entering, node = state.hidden.node()](Sweep& sweep, const Tensor& gradient) {
                  work.backward[index] += sweep.narrow(entering).count();
                  sweep.add(node, gradient);
                });
    state = between(pass, index + 1, state, hook);
  }
  return state.hidden;
}

// Masked rows stay until their sequence leaves or the reducer chooses again.
Thinned Stack::between(const Pass& pass, int layer, const Thinned& state, LayerHook& hook) const {
  const Var& all = state.hidden;
  const Var staying =
      hook.afterLayer(layer, state.mask ? selectRows(pass, all, all.rows->keepTokensOf(*state.mask->kept)) : all);
  if (!reducer_ || staying.rows->count() == 0) return {staying};
  Thinned next = reducer_->afterLayer(pass, layer, staying);
  if (!state.mask || next.mask || next.hidden.rows != staying.rows) return next;
  return {selectRows(pass, all, all.rows->keepSequencesOf(*staying.rows)), state.mask};
}

}  // namespace skiplane
