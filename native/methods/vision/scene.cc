#include "methods/vision/scene.h"

#include <algorithm>
#include <iterator>

#include "methods/vision/measures.h"

namespace skiplane::vision {
namespace {

// Gathers what `Needs` asks for from one tile's pass, with a row for each of the tower's.
class Glance final : public LayerHook {
 public:
  Glance(Device& device, const Tower& tower, const Needs& needs) : device_(device), tower_(tower), needs_(needs) {}

  Var afterLayer(int layer, const Var& hidden) override {
    if (needs_.cue && layer == needs_.stateLayer) cue = needs_.cue(hidden);
    return hidden;
  }

  BlockChanges changes(int layer, const RowsPtr& /*entering*/) override {
    return {nullptr, nullptr, [this, layer](const Attended& attended) {
              if (layer == needs_.saliencyLayer) saliency = saliencyOf(attended);
              if (needs_.keys && layer == tower_.config().layers) keys = meanKeys(attended);
            }};
  }

  Tensor saliency;
  Tensor keys;
  Tensor cue;

 private:
  Tensor saliencyOf(const Attended& attended) const {
    const int patches = tower_.config().image.patches();
    std::vector<float> weights(tower_.firstPatchRow() + patches);
    if (tower_.config().classToken && !needs_.received) {
      weights[0] = 1;
    } else {
      std::fill(weights.end() - patches, weights.end(), 1.F / static_cast<float>(patches));
    }
    return attentionReceived(device_, attended, device_.upload(weights), /*isCausal=*/false);
  }

  Tensor meanKeys(const Attended& attended) const {
    const int rows = attended.keys().rows;
    const Tensor own = device_.matrix(rows, attended.keys().columns, DType::F32);
    device_.run(GatherRows{attended.keys(), nullptr, nullptr, {}, {}, own.view()});
    const int width = attended.headWidth();
    const RowsPtr heads = Rows::ofLengths(device_, std::vector(rows, attended.shape.heads));
    Tensor means = device_.matrix(rows, width, DType::F32);
    device_.run(SumSegments{
        {own.data(), heads->count(), width, width, DType::F32}, nullptr, heads->deviceSegments(), true, means.view()});
    return means;
  }

  Device& device_;
  const Tower& tower_;
  const Needs& needs_;
};

}  // namespace

Scene::Scene(const Reader& reader, std::vector<int32_t> tokens, const std::vector<Picture>& pictures)
    : pass(reader.pass),
      device(reader.pass.device),
      model(reader.model),
      guide(reader.guide),
      tokens_(std::move(tokens)),
      pictures_(pictures) {
  require(!pictures.empty(), "expected an opening to have a picture");
  checkOrder(pictures, tokens_.size());
  for (const Picture& picture : pictures) addPicture(picture);
}

void Scene::addPicture(const Picture& picture) {
  const TowerConfig& config = model.tower().config();
  const int each = config.image.patches();
  const std::vector<int32_t> places = checkedPlaces(picture, config);
  const int first = patches();
  std::vector<int32_t>& layout = layouts_.emplace_back(picture.layout);
  for (int32_t& place : layout) {
    if (place >= 0)
      place = first + static_cast<int32_t>(std::lower_bound(places.begin(), places.end(), place) - places.begin());
  }
  for (const int32_t place : places) {
    if (patches() == first || place / each != places_.back() / each) tiles_.push_back({patches(), 0});
    ++tiles_.back().count;
    places_.push_back(place);
  }
  spans_.push_back({first, patches() - first});
  require(patches() <= kMostPatches, "expected at most ", int{kMostPatches}, " patches");
}

int Scene::layoutRows() const {
  size_t rows = 0;
  for (const auto& layout : layouts_) rows += layout.size();
  return static_cast<int>(rows);
}

void Scene::look(const Needs& needs) {
  const int width = model.config().block.width;
  table_ = device.matrix(patches() + static_cast<int>(tokens_.size()) + 1, width, DType::F32);
  embeddings = table_.slice(0, patches());
  device.place(device.upload(model.embeddingsOf(tokens_), width), table_, patches());
  if (Parameter* newline = model.tower().newline()) device.place(newline->value(), table_, table_.rows() - 1);
  size_t picture = 0;
  for (const Span& tile : tiles_) {
    if (tile.first == spans_[picture].first + spans_[picture].count) ++picture;
    lookAtTile(needs, pictures_[picture], tile);
  }
}

void Scene::lookAtTile(const Needs& needs, const Picture& picture, const Span& tile) {
  const Tower& tower = model.tower();
  const ImageConfig& image = tower.config().image;
  std::vector<int32_t> rows;
  for (int patch = tile.first; patch < tile.first + tile.count; ++patch)
    rows.push_back(tower.firstPatchRow() + places_[patch] % image.patches());
  const Tensor index = device.upload(rows);
  const auto keep = [&](const Tensor& byRow, Tensor& byPatch) {
    if (!byRow) return;
    if (!byPatch) byPatch = device.matrix(patches(), byRow.columns(), DType::F32);
    device.place(byRow, byPatch, tile.first, index);
  };
  Glance glance(device, tower, needs);
  const uint8_t* pixels = &picture.pixels[places_[tile.first] / image.patches() * image.bytes()];
  LayerWork work(tower.config().layers);
  const Var out = tower.encode(pass, {pixels, pixels + image.bytes()}, glance, work);
  keep(tower.project(pass, out).value, embeddings);
  keep(needs.features ? out.value : Tensor(), features);
  keep(glance.saliency, saliency);
  keep(glance.keys, keys);
  keep(glance.cue, cue);
}

// Each row is the mean of some of the table's. A newline stays if a patch of its line does.
Arrangement Scene::arrange(const Choice& choice) const {
  std::vector<std::vector<int32_t>> members(patches());
  for (int patch = 0; patch < patches(); ++patch) {
    const int owner = choice.owners.empty() ? patch : choice.owners[patch];
    if (owner >= 0) members[owner].push_back(patch);
  }
  Arrangement arranged{{}, std::vector<int32_t>(patches(), -1)};
  std::vector<int32_t> sources;
  std::vector<int32_t> lengths;
  const auto add = [&](const std::vector<int32_t>& rows) {
    sources.insert(sources.end(), rows.begin(), rows.end());
    lengths.push_back(static_cast<int32_t>(rows.size()));
  };
  const auto addIfOwner = [&](int patch, bool trailing) {
    if (members[patch].empty() || (!choice.trails.empty() && choice.trails[patch]) != trailing) return false;
    arranged.slots[patch] = static_cast<int32_t>(lengths.size());
    add(members[patch]);
    return true;
  };
  size_t picture = 0;
  for (int token = 0; token < static_cast<int>(tokens_.size()); ++token) {
    if (picture == pictures_.size() || token != pictures_[picture].at) {
      add({patches() + token});
      continue;
    }
    bool lineStays = false;
    for (const int32_t patch : layouts_[picture]) {
      if (patch < 0 && (lineStays || choice.owners.empty())) add({table_.rows() - 1});
      lineStays = patch >= 0 && (addIfOwner(patch, false) || lineStays);
    }
    const Span span = spans_[picture++];
    for (int patch = span.first; patch < span.first + span.count; ++patch) addIfOwner(patch, true);
    arranged.textStart = static_cast<int>(lengths.size());
  }
  const RowsPtr means = Rows::ofLengths(device, lengths);
  const Tensor index = device.upload(sources);
  arranged.input = pass.result(Rows::ofLengths(device, {means->segmentCount()}), table_.columns(), DType::F32);
  device.run(
      SumSegments{table_.view(), index.data<int32_t>(), means->deviceSegments(), true, arranged.input.value.view()});
  return arranged;
}

Var Scene::settle(Choice choice) {
  settled_ = arrange(choice);
  owners_ = choice.owners.empty() ? counting(0, patches()) : std::move(choice.owners);
  const Rows& rows = *settled_.input.rows;
  std::vector<int32_t> slots;
  std::copy_if(settled_.slots.begin(), settled_.slots.end(), std::back_inserter(slots),
               [](int slot) { return slot >= 0; });
  std::sort(slots.begin(), slots.end());
  patchRows_ = rows.keepRows(slots);
  textRows_ = rows.keepRows(counting(settled_.textStart, rows.count()));
  return settled_.input;
}

RowsPtr Scene::rowsWithout(const std::vector<bool>& leaving) const {
  std::vector<int32_t> rows = counting(0, settled_.input.rows->count());
  for (int patch = 0; patch < patches(); ++patch) {
    if (leaving[patch]) rows[settled_.slots[patch]] = -1;
  }
  rows.erase(std::remove(rows.begin(), rows.end(), -1), rows.end());
  return settled_.input.rows->keepRows(rows);
}

void Scene::recordDropped(const std::vector<bool>& leaving) {
  for (int patch = 0; patch < patches(); ++patch) owners_[patch] = leaving[patch] ? -1 : owners_[patch];
}

std::vector<std::vector<int32_t>> Scene::fates() const {
  std::vector<int32_t> places = owners_;
  for (int32_t& owner : places) owner = owner < 0 ? -1 : places_[owner];
  return byPlace(places, -2);
}

std::vector<std::vector<int32_t>> Scene::byPlace(const std::vector<int32_t>& values, int32_t absent) const {
  const ImageConfig& image = model.tower().config().image;
  std::vector<std::vector<int32_t>> all;
  for (const Span& span : spans_) {
    auto& own = all.emplace_back(pictures_[all.size()].pixels.size() / image.bytes() * image.patches(), absent);
    for (int patch = span.first; patch < span.first + span.count; ++patch) own[places_[patch]] = values[patch];
  }
  return all;
}

}  // namespace skiplane::vision
