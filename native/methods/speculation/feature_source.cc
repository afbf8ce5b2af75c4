#include "methods/speculation/feature_source.h"

#include "model/cache_access.h"

namespace skiplane::speculation {

FeatureSource::FeatureSource(const Decoder& model, const DraftFiles& files, const std::atomic<bool>& cancelled)
    : model(model),
      draft(model, files.config),
      head(files.shortlist ? DraftHead(model, *files.shortlist, files.precision, Use::Inference) : DraftHead(model)),
      weightBytes(loadParameters(draft.parameters(), files.tensors, files.precision, cancelled) + head.weightBytes()),
      cacheShape(cacheShapeOf(draft.config().block, draft.parameters())) {
  // Until it is timed, a level is taken to cost what it reads.
  record.cost = static_cast<double>(weightBytes) / static_cast<double>(model.weightBytes()) +
                (files.shortlist ? 0 : model.shareOfWeights(0));
}

}  // namespace skiplane::speculation
