#include "model/decoder.h"

#include <algorithm>

#include "model/cache_access.h"
#include "model/ops/embedding.h"
#include "model/ops/mixing.h"
#include "model/ops/residual.h"
#include "model/ops/selection.h"

namespace skiplane {
namespace {

std::unique_ptr<TensorFile> openTable(const StoredTensors& tensors, const std::string& name, int rows, int columns) {
  const StoredTensor& table = named(tensors, name).front();
  require(table.pickedRows() >= rows && table.columns == columns && !table.transposed, "expected ", name, " to have ",
          rows, " rows of ", columns);
  return std::make_unique<TensorFile>(table);
}

void addPositions(const TensorFile& table, const std::vector<int32_t>& positions, std::vector<float>& values) {
  std::vector<float> offsets(table.tensor().columns);
  float* value = values.data();
  for (const int32_t position : positions) {
    table.readRow(position, offsets.data());
    for (const float offset : offsets) *value++ += offset;
  }
}

RowsPtr lastRowsOf(const Rows& rows, const std::vector<Feed>& feeds, int fewest) {
  std::vector<int32_t> index;
  for (int segment = 0; segment < rows.segmentCount(); ++segment) {
    const int end = rows.offset(segment + 1);
    for (int row = end - std::max(fewest, feeds[segment].answers); row < end; ++row) index.push_back(row);
  }
  return rows.keepRows(index);
}

}  // namespace

Decoder::Decoder(Device& device, const DecoderConfig& config, const StoredTensors& tensors,
                 std::optional<DType> precision, const std::atomic<bool>& cancelled, Use use)
    : config_(checked(config)),
      parameters_(device),
      stack_(parameters_, config, /*inputIsNormalized=*/false),
      finalNorm_(config.block.normIf(true, parameters_, "finalNorm")),
      head_(parameters_, "head", config.block.width, config.outputs > 0 ? config.outputs : config.vocabulary,
            /*biased=*/false),
      tokens_(openTable(tensors, "embedding.token", config.vocabulary, config.block.width)) {
  if (config.rotaries.empty())
    positions_ = openTable(tensors, "embedding.position", config.positions, config.block.width);
  if (use == Use::Trained) {
    const auto add = [&](const char* name, const TensorFile& file) {
      return parameters_.add({name, ParameterKind::Embedding, file.tensor().pickedRows(), config.block.width});
    };
    trainedTokens_ = config.tied ? head_.weight : add("embedding.token", *tokens_);
    if (positions_) trainedPositions_ = add("embedding.position", *positions_);
  }
  weightBytes_ = loadParameters(parameters_, tensors, precision, cancelled, use);
  for (const EncodedRows& piece : head_.weight->encoded)
    headBytes_ += packedBytesOf(piece.matrix.encoding, piece.matrix.rows, piece.matrix.columns);
  cacheShape_ = cacheShapeOf(config.block, parameters_);
}

void Decoder::addTower(std::unique_ptr<const Tower> tower) {
  require(!positions_, "expected a model that sees to have rotary positions");
  tower_ = std::move(tower);
}

const Tower& Decoder::tower() const {
  require(tower_ != nullptr, "this model takes no images");
  return *tower_;
}

double Decoder::shareOfWeights(int layers) const {
  const double head = static_cast<double>(headBytes_) / static_cast<double>(weightBytes_);
  return head + (1 - head) * layers / config_.layers;
}

int Decoder::chunkTokens() const { return std::clamp(device().backend().traits().chunkRows / 8, 128, 1024); }

void Decoder::checkTokens(const std::vector<int32_t>& tokens) const {
  require(!tokens.empty() && tokens.size() <= static_cast<size_t>(config_.positions), "expected 1 to ",
          config_.positions, " tokens, got ", tokens.size());
  for (const int32_t token : tokens)
    require(token >= 0 && token < config_.vocabulary, "expected token ids below ", config_.vocabulary, ", got ", token);
}

std::vector<float> Decoder::embeddingsOf(const std::vector<int32_t>& tokens) const {
  const size_t width = config_.block.width;
  std::vector<float> values(tokens.size() * width);
  for (size_t row = 0; row < tokens.size(); ++row) tokens_->readRow(tokens[row], &values[row * width]);
  for (float& value : values) value *= config_.embeddingScale;
  return values;
}

Var Decoder::embed(const Pass& pass, const std::vector<Feed>& feeds) const {
  std::vector<int32_t> tokens;
  for (const Feed& feed : feeds) tokens.insert(tokens.end(), feed.tokens.begin(), feed.tokens.end());
  std::vector<float> values = embeddingsOf(tokens);
  std::vector<int32_t> firsts;
  std::vector<int32_t> lengths;
  std::vector<int32_t> positions;
  for (const Feed& feed : feeds) {
    KvCache& cache = *feed.cache;
    const int first = firsts.emplace_back(cache.tokens().size());
    const int end = first + lengths.emplace_back(feed.tokens.size());
    cache.append(feed.tokens, feed.parents);
    for (int slot = first; positions_ && slot < end; ++slot)
      positions.push_back(std::min(slot, cache.trunk() - 1) + static_cast<int>(cache.pathTo(slot).size()));
  }
  if (positions_) addPositions(*positions_, positions, values);
  return constant(Rows::ofRuns(pass.device, firsts, lengths), pass.device.upload(values, config_.block.width));
}

Var Decoder::embed(const Pass& pass, const RowsPtr& rows, const std::vector<int32_t>& tokens) const {
  if (trainedTokens_ != nullptr) {
    Var words = scaleBy(pass, skiplane::embed(pass, rows, {{trainedTokens_, tokens}}), config_.embeddingScale);
    if (trainedPositions_ == nullptr) return words;
    return dropAndAdd(pass, skiplane::embed(pass, rows, {{trainedPositions_, rows->positions()}}), {}, &words);
  }
  std::vector<float> values = embeddingsOf(tokens);
  if (positions_) addPositions(*positions_, rows->positions(), values);
  return selectRows(pass, constant(rows, pass.device.upload(values, config_.block.width)), rows, pass.activationType());
}

Var Decoder::advance(const Pass& pass, const std::vector<KvCache*>& caches, const Var& hidden, LayerRange layers,
                     RowsPtr wanted) const {
  LastRows hook(layers.last, std::move(wanted));
  return advance(pass, caches, hidden, layers, hook);
}

Var Decoder::advance(const Pass& pass, const std::vector<KvCache*>& caches, const Var& hidden, LayerRange layers,
                     LayerHook& hook) const {
  return advanceCaches(pass, stack_, caches, hidden, layers, hook);
}

Var Decoder::forward(const Pass& pass, const std::vector<Feed>& feeds) const {
  std::vector<KvCache*> caches;
  caches.reserve(feeds.size());
  for (const Feed& feed : feeds) caches.push_back(feed.cache);
  const Var input = embed(pass, feeds);
  const int last = caches.front()->layers();
  const bool allAsk = std::any_of(caches.begin(), caches.end(), std::mem_fn(&KvCache::needsEveryRow));
  // A block takes no empty segment.
  const Var out = advance(pass, caches, input, {1, last}, allAsk ? nullptr : lastRowsOf(*input.rows, feeds, 1));
  for (int index = 0; index < out.rows->segmentCount(); ++index) {
    if (caches[index]->keepsOutputs())
      caches[index]->storeOutputs(out.value.slice(out.rows->offset(index), out.rows->length(index)));
  }
  return selectRows(pass, out, lastRowsOf(*out.rows, feeds, 0));
}

Tensor Decoder::logits(const Pass& pass, const Var& hidden) const {
  return linear(pass, features(pass, hidden), head_).value;
}

}  // namespace skiplane
