#include "model/block.h"

#include <algorithm>
#include <utility>

#include "model/ops/residual.h"
#include "model/ops/selection.h"

namespace skiplane {
namespace {

Var among(const Pass& pass, const Var& input, const RowsPtr& rows) {
  return rows ? selectRows(pass, input, input.rows->keepTokensOf(*rows)) : input;
}

}  // namespace

Block::Block(Parameters& parameters, const std::string& name, const BlockConfig& config, AttentionShape attention,
             bool normsInput)
    : config_(config),
      attention_(std::move(attention)),
      ownWindow_(attention_.window),
      query_(parameters, name + ".query", config.width, config.queryWidth(), config.biases.queryKeyValue),
      keyValue_(parameters, name + ".keyValue", config.width, 2 * config.keyWidth(), config.biases.queryKeyValue),
      output_(parameters, name + ".output", config.queryWidth(), config.width, config.biases.output),
      attentionNorm_(config.normIf(normsInput || !config.preNorm, parameters, name + ".attentionNorm")),
      up_(parameters, name + ".up", config.width, config.feedForwardWidth, config.biases.feedForward),
      down_(parameters, name + ".down", config.feedForwardWidth, config.width, config.biases.feedForward),
      feedForwardNorm_(config.normIf(true, parameters, name + ".feedForwardNorm")),
      attentionUpdateNorm_(config.normIf(config.updateNorms, parameters, name + ".attentionUpdateNorm")),
      feedForwardUpdateNorm_(config.normIf(config.updateNorms, parameters, name + ".feedForwardUpdateNorm")) {
  if (config.gated)
    gate_.emplace(parameters, name + ".gate", config.width, config.feedForwardWidth, config.biases.feedForward);
  if (!config.headNorms) return;
  attention_.queryNorm.emplace(parameters, name + ".queryNorm", config.headWidth, config.normEpsilon, false, false);
  attention_.keyNorm.emplace(parameters, name + ".keyNorm", config.headWidth, config.normEpsilon, false, false);
}

void Block::setBand(int window) {
  attention_.window = window == 0 || ownWindow_ == 0 ? window + ownWindow_ : std::min(window, ownWindow_);
  attention_.globalFirst = window > 0;
}

// Temporaries die early, so that the next ones reuse memory that is still in cache.
Var Block::forward(const Pass& pass, const Var& input, const RowsPtr& outRows, const BlockChanges& changes) const {
  PartHook* parts = changes.parts;
  Var hidden = selectRows(pass, input, outRows);
  const Var beside = config_.parallel ? hidden : Var();
  hidden = after(pass, attend(pass, before(pass, input, Part::AttentionNorm, parts), hidden, changes), hidden,
                 Part::AttentionNorm, parts);
  const Var transformed = among(pass, config_.parallel ? beside : hidden, changes.transformedRows);
  return after(pass, transform(pass, before(pass, transformed, Part::FeedForwardNorm, parts), parts), hidden,
               Part::FeedForwardNorm, parts);
}

Attended Block::probe(const Pass& pass, const Var& asking, const Var& giving, bool turns) const {
  const auto project = [&](const Var& input, const Linear& layer, int columns, const std::optional<LayerNorm>& norm) {
    Var heads = linear(pass, before(pass, input, Part::AttentionNorm, nullptr), layer);
    turn(pass.device, sliceColumns(heads.value.view(), 0, columns), config_.queryWidth() / config_.heads, attention_,
         norm, turns ? input.rows->positions() : std::vector<int32_t>(input.rows->count()));
    return heads;
  };
  return {attention_, project(asking, query_, config_.queryWidth(), attention_.queryNorm),
          project(giving, keyValue_, config_.keyWidth(), attention_.keyNorm)};
}

Var Block::attend(const Pass& pass, const Var& input, const Var& residual, const BlockChanges& changes) const {
  const auto asking = [&] { return config_.preNorm ? selectRows(pass, input, residual.rows) : residual; };
  const auto mix = [&] {
    Var keyValues = linear(pass, among(pass, input, changes.keyRows), keyValue_);
    Var queries = linear(pass, among(pass, asking(), changes.queryRows), query_);
    Var mixed = attention(pass, queries, keyValues, attention_, pass.site(pass.dropout.attention, *query_.weight),
                          changes.keys);
    if (changes.watch) changes.watch({attention_, queries, keyValues, mixed});
    return mixed;
  };
  const auto own = [&] { return linear(pass, mix(), output_); };
  return changes.parts == nullptr ? own() : changes.parts->run(pass, Part::Attention, asking(), own);
}

Var Block::transform(const Pass& pass, const Var& input, PartHook* parts) const {
  const auto own = [&] {
    if (!gate_) return feedForward(pass, input, up_, config_.activation, {}, down_);
    const Var gate = linear(pass, input, *gate_);
    return linear(pass, activated(pass, input, up_, config_.activation, &gate), down_);
  };
  return parts == nullptr ? own() : parts->run(pass, Part::FeedForward, input, own);
}

Var Block::normalize(const Pass& pass, const Var& input, Part part, PartHook* parts) const {
  const auto own = [&] { return norm(pass, input, {}, nullptr, *normOf(part)); };
  return parts == nullptr ? own() : parts->run(pass, part, input, own);
}

Var Block::before(const Pass& pass, const Var& input, Part part, PartHook* parts) const {
  return config_.preNorm && normOf(part) ? normalize(pass, input, part, parts) : input;
}

Var Block::after(const Pass& pass, const Var& update, const Var& residual, Part part, PartHook* parts) const {
  const Linear& source = part == Part::AttentionNorm ? output_ : down_;
  if (config_.preNorm) {
    const auto& updateNorm = part == Part::AttentionNorm ? attentionUpdateNorm_ : feedForwardUpdateNorm_;
    const Var normed = updateNorm ? norm(pass, update, {}, nullptr, *updateNorm) : update;
    const bool isWhole = update.rows->count() == residual.rows->count();
    return dropAndAdd(pass, isWhole ? normed : selectRows(pass, normed, residual.rows),
                      pass.site(pass.dropout.hidden, *source.weight), &residual);
  }
  const DropoutSite dropout = pass.site(pass.dropout.hidden, *normOf(part)->gain);
  if (parts == nullptr) return norm(pass, update, dropout, &residual, *normOf(part));
  return normalize(pass, dropAndAdd(pass, update, dropout, &residual), part, parts);
}

}  // namespace skiplane
