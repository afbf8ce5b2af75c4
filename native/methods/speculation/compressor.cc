#include "methods/speculation/compressor.h"

#include <algorithm>
#include <numeric>

#include "model/ops/attention.h"
#include "model/ops/columns.h"
#include "model/ops/embedding.h"
#include "model/ops/mixing.h"
#include "model/ops/residual.h"
#include "model/ops/selection.h"

namespace skiplane::speculation {
namespace {

// A row for each window of `ratio` rows. A sequence's last window may be short.
RowsPtr windowsOf(const Rows& rows, int ratio) {
  std::vector<int32_t> lengths(rows.segmentCount());
  for (int segment = 0; segment < rows.segmentCount(); ++segment)
    lengths[segment] = ceilDiv(rows.length(segment), ratio);
  return rows.shortened(lengths);
}

// Keeps, in their order, the rows i of a sequence with the lowest randomBits(its key, i).
Var prune(const Pass& pass, const Var& input, int ratio, const std::vector<uint32_t>& keys) {
  const Rows& rows = *input.rows;
  const RowsPtr kept = windowsOf(rows, ratio);
  std::vector<int32_t> index;
  for (int segment = 0; segment < rows.segmentCount(); ++segment) {
    const uint32_t key = keys[rows.sequences()[segment]];
    std::vector<int32_t> order(rows.length(segment));
    std::iota(order.begin(), order.end(), 0);
    std::sort(order.begin(), order.end(), [key](int a, int b) { return randomBits(key, a) < randomBits(key, b); });
    order.resize(kept->length(segment));
    std::sort(order.begin(), order.end());
    for (const int32_t row : order) index.push_back(rows.offset(segment) + row);
  }
  return takeRows(pass, input, kept, index);
}

Var pool(const Pass& pass, const Var& input, int ratio) {
  const Rows& rows = *input.rows;
  const RowsPtr windows = windowsOf(rows, ratio);
  std::vector<int32_t> owners;
  for (int segment = 0; segment < rows.segmentCount(); ++segment) {
    for (int row = 0; row < rows.length(segment); ++row) owners.push_back(windows->offset(segment) + row / ratio);
  }
  return mergeRows(pass, input, windows, owners);
}

const CompressorConfig& checked(const CompressorConfig& config, int width) {
  for (const int count : {config.pruningRatio, config.poolingRatio, config.convolutionRatio, config.queries})
    require(count >= 1 && count <= 1024, "expected a compressor's ratios and queries from 1 to 1024, got ", count);
  const int heads = config.resamplerHeads;
  require(heads >= 1 && width % heads == 0 && width / heads <= 256, "expected the resampler's heads to divide ", width,
          " into parts of at most 256, got ", heads);
  return config;
}

}  // namespace

Compressor::Compressor(Parameters& parameters, const CompressorConfig& config, int width)
    : config_(checked(config, width)) {
  const Compression mode = config.mode;
  const bool hasAll = mode == Compression::Concatenated || mode == Compression::Selected;
  if (hasAll || mode == Compression::Convolution || mode == Compression::Weighted)
    convolution_.emplace(parameters, "compressor.convolution", config.convolutionRatio * width, width);
  if (hasAll || mode == Compression::Resampler) {
    resampler_ = {parameters.add({"compressor.resampler.queries", ParameterKind::Embedding, config.queries, width}),
                  {parameters, "compressor.resampler.keyValue", width, 2 * width},
                  {parameters, "compressor.resampler.output", width, width}};
  }
  if (mode == Compression::Weighted || mode == Compression::Selected)
    gate_.emplace(parameters, "compressor.gate", width, mode == Compression::Weighted ? kBlended : kBranches);
}

Var Compressor::gateLogits(const Pass& pass, const Var& questionFeatures) const {
  return linear(pass, meanOfRows(pass, questionFeatures), gate_.value());
}

// A short window is filled up with zeros.
Var Compressor::convolve(const Pass& pass, const Var& input) const {
  const Rows& rows = *input.rows;
  const int ratio = config_.convolutionRatio;
  const RowsPtr windows = windowsOf(rows, ratio);
  std::vector<int32_t> index(static_cast<size_t>(windows->count()) * ratio, -1);
  for (int segment = 0; segment < rows.segmentCount(); ++segment) {
    const auto first = index.begin() + ptrdiff_t{windows->offset(segment)} * ratio;
    std::iota(first, first + rows.length(segment), rows.offset(segment));
  }
  const Var filled = takeRows(pass, input, Rows::ofLengths(pass.device, {static_cast<int>(index.size())}), index);
  return linear(pass, reshape(pass, filled, windows), convolution_.value());
}

// The learnt queries are used as they are, with no projection and no positions.
Var Compressor::resample(const Pass& pass, const Var& input) const {
  const Resampler& own = resampler_.value();
  const std::vector lengths(input.rows->sequences().back() + 1, config_.queries);
  const RowsPtr rows = Rows::ofLengths(pass.device, lengths)->keepSequencesOf(*input.rows);
  Var queries = embed(pass, rows, {{own.queries, rows->positions()}});
  Var keyValues = linear(pass, input, own.keyValue);
  AttentionShape shape;
  shape.heads = config_.resamplerHeads;
  return linear(pass, attention(pass, queries, keyValues, shape, {}), own.output);
}

Var Compressor::apply(const Pass& pass, Compression branch, const Var& input, const Steering& steering) const {
  const bool sharesRatio = mode() == Compression::Weighted;
  if (branch == Compression::Pruning)
    return prune(pass, input, sharesRatio ? config_.convolutionRatio : config_.pruningRatio, steering.keys);
  if (branch == Compression::Pooling)
    return pool(pass, input, sharesRatio ? config_.convolutionRatio : config_.poolingRatio);
  return branch == Compression::Convolution ? convolve(pass, input) : resample(pass, input);
}

Var Compressor::blend(const Pass& pass, const Var& input, const Var& weights, const Steering& steering) const {
  Var sum;
  for (int branch = 0; branch < kBlended; ++branch) {
    const Var share = scaleSequences(pass, apply(pass, static_cast<Compression>(branch), input, steering),
                                     takeColumns(pass, weights, branch, 1));
    sum = dropAndAdd(pass, share, {}, branch == 0 ? nullptr : &sum);
  }
  return sum;
}

std::vector<Pairs> Compressor::shorten(const Pass& pass, const Pairs& visual, const Steering& steering) const {
  if (mode() == Compression::Weighted) {
    const Var weights = softmax(pass, steering.gate);
    return {{blend(pass, visual.embeddings, weights, steering), blend(pass, visual.features, weights, steering)}};
  }
  std::vector<Pairs> pieces;
  for (const Compression branch :
       {Compression::Pruning, Compression::Pooling, Compression::Convolution, Compression::Resampler}) {
    std::vector<bool> takes(steering.keys.size(), mode() == branch || mode() == Compression::Concatenated);
    for (size_t sequence = 0; mode() == Compression::Selected && sequence < takes.size(); ++sequence)
      takes[sequence] = steering.branches[sequence] == branch;
    const RowsPtr rows = visual.features.rows->keepSequences(takes);
    if (rows->count() == 0) continue;
    const auto shortened = [&](const Var& all) { return apply(pass, branch, selectRows(pass, all, rows), steering); };
    pieces.push_back({shortened(visual.embeddings), shortened(visual.features)});
  }
  return pieces;
}

}  // namespace skiplane::speculation
