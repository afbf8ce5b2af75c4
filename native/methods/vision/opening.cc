#include "methods/vision/opening.h"

#include "methods/kv/attention_pack.h"
#include "methods/vision/reducer.h"
#include "model/ops/selection.h"

namespace skiplane::vision {
namespace {

// Lets the reducer act on the layer loop, packs each layer's patches, and counts the rows.
class OpeningPass final : public LastRows {
 public:
  OpeningPass(Scene& scene, VisualReducer& reducer, const std::optional<Settings>& pack, KvCache& cache,
              OpeningReport& report)
      : LastRows(cache.layers(), cache.keepsOutputs() ? nullptr
                                 : pack               ? scene.textRows()
                                                      : scene.lastRow()),
        scene_(scene),
        reducer_(reducer),
        pack_(pack),
        cache_(cache),
        report_(report) {}

  Var afterLayer(int layer, const Var& hidden) override {
    return layer < cache_.layers() ? reducer_.afterLayer(scene_.pass, layer, hidden).hidden : hidden;
  }

  BlockChanges changes(int layer, const RowsPtr& entering) override {
    BlockChanges changes = reducer_.changes(layer);
    const RowsPtr out = outRows(layer, entering);
    report_.transformedRows.push_back(
        (changes.transformedRows ? out->keepTokensOf(*changes.transformedRows) : out)->count());
    changes.watch = [this, own = changes.watch](const Attended& attended) {
      report_.keyRows.push_back(attended.keyValues.rows->count());
      report_.queryRows.push_back(attended.queries.rows->count());
      if (own) own(attended);
      if (pack_) packPatches(*pack_, attended);
    };
    return changes;
  }

 private:
  void packPatches(const Settings& settings, const Attended& attended) {
    const RowsPtr visual = attended.keyValues.rows->keepTokensOf(*scene_.patchRows());
    if (visual->count() == 0) return;
    auto packed = kv::packRows(
        settings, {scene_.pass, attended, visual, scene_.textRows(), cache_.layers(), cache_.shape().type});
    if (packed) cache_.pack(attended.shape.layer, visual->positions(), std::move(packed));
  }

  Scene& scene_;
  VisualReducer& reducer_;
  const std::optional<Settings>& pack_;
  KvCache& cache_;
  OpeningReport& report_;
};

void keepOutputs(const Scene& scene, const Var& out, KvCache& cache, Opened& opened) {
  const Var& input = scene.settled().input;
  cache.storeOutputs(selectRows(scene.pass, out, input.rows).value);
  opened.lastSlots = out.rows->positions();
  opened.inputs = selectRows(scene.pass, input, out.rows).value;
  for (const int32_t place : out.rows->indexIn(*scene.patchRows())) opened.arePatches.push_back(place >= 0);
  opened.textStart = scene.settled().textStart;
}

}  // namespace

void checkRoom(const Decoder& model, int rows, int wanted) {
  const int positions = model.config().positions;
  if (int64_t{rows} + wanted <= positions) return;
  fail(ErrorCode::ContextExceeded, "the model's context length is ", positions, " tokens, but the prompt takes ", rows,
       " and ", wanted,
       " more were asked for; use fewer images, a reducer that acts before the model, or ask for fewer");
}

void readOpening(const Reader& reader, const Opening& opening, const std::vector<int32_t>& prompt, KvCache& cache) {
  const Decoder& model = reader.model;
  require(!opening.key.empty(), "expected an opening to have a key");
  require(opening.length >= 2 && opening.length <= static_cast<int>(prompt.size()), "expected an opening of 2 to ",
          prompt.size(), " tokens, got ", opening.length);
  if (opening.pack) {
    kv::checkPacking(*opening.pack);
    require(!model.config().hasWindows(), "packing needs full attention in every layer, and this model has windows");
  }
  Scene scene(reader, {prompt.begin(), prompt.begin() + opening.length}, opening.pictures);
  const std::unique_ptr<VisualReducer> reducer = makeReducer(opening.reducer, scene);
  const int later = static_cast<int>(prompt.size()) - opening.length;
  checkRoom(model, scene.denseRows() - (reducer->actsBeforeModel() ? scene.layoutRows() : 0) + later, 0);

  scene.look(reducer->needs());
  const Var input = scene.settle(reducer->choose());
  checkRoom(model, input.rows->count() + later, 0);
  Opened& opened = cache.open({opening.key, opening.length, input.rows->count()});
  cache.append(std::vector<int32_t>(opened.slots, -1), {});
  OpeningPass hook(scene, *reducer, opening.pack, cache, opened.report);
  const Var out = model.advance(reader.pass, {&cache}, hook.afterLayer(0, input), {1, cache.layers()}, hook);
  opened.output = reader.pass.device.clone(out.value.slice(out.value.rows() - 1, 1));
  if (cache.keepsOutputs()) keepOutputs(scene, out, cache, opened);
  opened.report.fates = scene.fates();
  if (!scene.lastLayers.empty()) opened.report.lastLayers = scene.byPlace(scene.lastLayers, 0);
  opened.report.notes = scene.notes;
}

std::vector<float> rowsOfPicture(const Reader& reader, const Picture& picture) {
  const std::vector<Picture> alone = {{picture.pixels, picture.layout, 0}};
  Scene scene(reader, {0, 0}, alone);
  scene.look({});
  const Tensor rows = scene.settle({}).value;
  return reader.pass.device.download<float>(rows.slice(0, rows.rows() - 1));
}

}  // namespace skiplane::vision
