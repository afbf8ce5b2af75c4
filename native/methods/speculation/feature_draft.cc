#include "methods/speculation/feature_draft.h"

#include <algorithm>
#include <utility>

#include "model/ops/columns.h"
#include "model/ops/residual.h"
#include "model/ops/selection.h"

namespace skiplane::speculation {
namespace {

const std::vector<int32_t>& checkedTokens(const std::vector<int32_t>& tokens, int limit) {
  std::vector<int32_t> sorted = tokens;
  std::sort(sorted.begin(), sorted.end());
  require(sorted.size() >= 2 && sorted.front() >= 0 && sorted.back() < limit &&
              std::adjacent_find(sorted.begin(), sorted.end()) == sorted.end(),
          "expected a shortlist of at least 2 different tokens below ", limit);
  return tokens;
}

const DecoderConfig& checkedFor(const Decoder& model, const DecoderConfig& config) {
  require(config.block.width == model.config().block.width, "expected a draft of width ", model.config().block.width,
          ", got ", config.block.width);
  return checked(config);
}

// A row of one of several matrices.
struct Source {
  int piece;
  int32_t row;
};

// The rows of one sequence, from piece 0. If its patches are shortened, its rows of each later piece stand where the
// first did.
std::vector<Source> sourcesOf(int sequence, const Traces& traces, const std::vector<Pairs>& pieces, bool shortens) {
  const Rows& all = *traces.pairs.features.rows;
  std::vector<Source> sources;
  bool metPatch = false;
  for (int row = all.offset(sequence); row < all.offset(sequence + 1); ++row) {
    if (!shortens || traces.kinds[row] != RowKind::Patch) {
      sources.push_back({0, row});
    } else if (!std::exchange(metPatch, true)) {
      for (int piece = 1; piece < static_cast<int>(pieces.size()); ++piece) {
        const Rows& rows = *pieces[piece].features.rows;
        const auto found = std::find(rows.sequences().begin(), rows.sequences().end(), sequence);
        if (found == rows.sequences().end()) continue;
        const auto segment = static_cast<int>(found - rows.sequences().begin());
        for (int own = rows.offset(segment); own < rows.offset(segment + 1); ++own) sources.push_back({piece, own});
      }
    }
  }
  return sources;
}

Var gathered(const Pass& pass, const std::vector<Pairs>& pieces, Var Pairs::*part, const RowsPtr& rows,
             const std::vector<Source>& sources) {
  Var sum;
  for (int piece = 0; piece < static_cast<int>(pieces.size()); ++piece) {
    std::vector<int32_t> index;
    index.reserve(sources.size());
    for (const Source& source : sources) index.push_back(source.piece == piece ? source.row : -1);
    sum = dropAndAdd(pass, takeRows(pass, pieces[piece].*part, rows, index), {}, piece == 0 ? nullptr : &sum);
  }
  return sum;
}

}  // namespace

DraftHead::DraftHead(const Decoder& model)
    : size_(model.config().tokens), parameters_(model.device()), linear_(model.head()) {}

DraftHead::DraftHead(const Decoder& model, const Shortlist& shortlist, std::optional<DType> precision, Use use)
    : tokens_(checkedTokens(shortlist.tokens, model.config().tokens)),
      size_(static_cast<int>(tokens_.size())),
      parameters_(model.device()),
      linear_(parameters_, "head", model.config().block.width, size_, /*biased=*/false),
      weightBytes_(loadParameter(model.device(), *linear_.weight, {shortlist.head}, precision, use)) {}

FeatureDraft::FeatureDraft(const Decoder& model, const DraftConfig& config)
    : config_(checkedFor(model, config.stack)),
      parameters_(model.device()),
      fuse_(parameters_, "fuse", 2 * config_.block.width, config_.block.width, config.fuseBiased),
      stack_(parameters_, config_, /*inputIsNormalized=*/!config.normsInput),
      compressor_(parameters_, config.compressor, config_.block.width) {}

Var FeatureDraft::gateLogits(const Pass& pass, const Traces& traces) const {
  const RowsPtr question = traces.rowsOf(RowKind::Question)->keepSequencesOf(*traces.rowsOf(RowKind::Patch));
  return compressor_.gateLogits(pass, selectRows(pass, traces.pairs.features, question));
}

FeatureDraft::Input FeatureDraft::input(const Pass& pass, const Traces& traces,
                                        const Compressor::Steering& steering) const {
  Input input;
  std::vector<Pairs> pieces = {traces.pairs};
  const RowsPtr patches = traces.rowsOf(RowKind::Patch);
  const bool shortens = patches->count() > 0 && compressor_.mode() != Compression::None;
  if (!shortens) {
    input.visualRows = patches->count();
  } else {
    const Pairs visual{selectRows(pass, traces.pairs.embeddings, patches),
                       selectRows(pass, traces.pairs.features, patches)};
    for (Pairs& piece : compressor_.shorten(pass, visual, steering))
      input.visualRows += pieces.emplace_back(std::move(piece)).features.rows->count();
  }
  std::vector<int32_t> lengths;
  std::vector<Source> earlier;
  std::vector<Source> later;
  for (int sequence = 0; sequence < traces.pairs.features.rows->segmentCount(); ++sequence) {
    const std::vector<Source> sources = sourcesOf(sequence, traces, pieces, shortens);
    require(sources.size() >= 2, "expected a draft to have at least two rows to read");
    lengths.push_back(static_cast<int32_t>(sources.size()) - 1);
    earlier.insert(earlier.end(), sources.begin(), sources.end() - 1);
    later.insert(later.end(), sources.begin() + 1, sources.end());
  }
  for (const Source& source : later) input.targets.push_back(source.piece == 0 ? source.row : -1);
  const RowsPtr rows = Rows::ofLengths(pass.device, lengths);
  input.hidden = fuse(pass, {gathered(pass, pieces, &Pairs::embeddings, rows, later),
                             gathered(pass, pieces, &Pairs::features, rows, earlier)});
  return input;
}

Var FeatureDraft::fuse(const Pass& pass, const Pairs& pairs) const {
  return linear(pass, joinColumns(pass, pairs.embeddings, pairs.features), fuse_);
}

}  // namespace skiplane::speculation
