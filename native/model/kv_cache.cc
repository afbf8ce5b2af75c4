#include "model/kv_cache.h"

#include <algorithm>

namespace skiplane {

size_t KvCache::bytes() const {
  size_t bytes = outputs_.bytes();
  for (const Layer& layer : layers_)
    bytes += layer.pages.size() * shape_.pageBytes() + (layer.packed ? layer.packed->bytes() : 0);
  return bytes;
}

std::vector<int32_t> KvCache::pathTo(int slot) const {
  std::vector<int32_t> path;
  for (int branch = slot - trunk(); branch >= 0; branch = parents_[branch]) path.push_back(trunk() + branch);
  std::reverse(path.begin(), path.end());
  return path;
}

void KvCache::append(const std::vector<int32_t>& tokens, const std::vector<int32_t>& parents) {
  parents_.reserve(parents_.size() + parents.size());
  tokens_.insert(tokens_.end(), tokens.begin(), tokens.end());
  parents_.insert(parents_.end(), parents.begin(), parents.end());
}

int KvCache::heldBefore(int layer, int slot) const {
  const Gaps& own = gaps(layer);
  return own ? slot - static_cast<int>(std::lower_bound(own->begin(), own->end(), slot) - own->begin()) : slot;
}

size_t KvCache::pagesNeeded(int layer) const {
  return ceilDiv<size_t>(heldBefore(layer, static_cast<int>(tokens_.size())), kPageSlots);
}

// Layers with equal gaps share one list, and so one placing of their rows.
void KvCache::leaveOut(int layer, const std::vector<int32_t>& slots) {
  Layer& own = layers_[layer - 1];
  std::vector<int32_t> all = own.gaps ? *own.gaps : std::vector<int32_t>();
  const auto added = all.insert(all.end(), slots.begin(), slots.end());
  std::inplace_merge(all.begin(), added, all.end());
  const bool repeats = layer > 1 && gaps(layer - 1) && *gaps(layer - 1) == all;
  own.gaps = repeats ? gaps(layer - 1) : std::make_shared<const std::vector<int32_t>>(std::move(all));
  own.pages.resize(std::min(own.pages.size(), pagesNeeded(layer)));
}

void KvCache::pack(int layer, const std::vector<int32_t>& slots, std::unique_ptr<PackedRows> packed) {
  std::vector<int32_t> staying;
  for (int slot = slots.front(); slot < trunk(); ++slot) {
    const int place = heldBefore(layer, slot);
    if (heldBefore(layer, slot + 1) > place && !std::binary_search(slots.begin(), slots.end(), slot))
      staying.push_back(place);
  }
  move({layer}, staying, heldBefore(layer, slots.front()));
  leaveOut(layer, slots);
  layers_[layer - 1].packed = std::move(packed);
}

void KvCache::listPages(int layer, std::vector<int64_t>& table) {
  auto& pages = layers_[layer - 1].pages;
  const size_t needed = pagesNeeded(layer);
  while (pages.size() < needed) pages.push_back(device_.arena().take(shape_.pageBytes()));
  for (size_t page = 0; page < ceilDiv<size_t>(tokens_.size(), kPageSlots); ++page)
    table.push_back(page < needed ? reinterpret_cast<intptr_t>(pages[page].get()) : 0);
}

void KvCache::move(const std::vector<int>& layers, const std::vector<int32_t>& from, int to) {
  if (from.empty()) return;
  std::vector<int64_t> table;
  std::vector<int32_t> firstPages;
  for (const int layer : layers) {
    firstPages.push_back(static_cast<int32_t>(table.size()));
    listPages(layer, table);
  }
  const Tensor lists[] = {device_.uploadRecords(table), device_.upload(firstPages), device_.upload(from)};
  CachePages pages = shape_;
  pages.offsets = lists[0].data<int64_t>();
  device_.run(
      MoveCached{pages, lists[1].data<int32_t>(), lists[1].rows(), lists[2].data<int32_t>(), lists[2].rows(), to});
}

void KvCache::keepOutputs(bool keeps) {
  keepsOutputs_ = keeps;
  if (!keeps) outputs_ = {};
}

void KvCache::storeOutputs(const Tensor& rows) {
  const int end = static_cast<int>(tokens_.size());
  if (end > outputs_.rows()) {
    const Tensor grown = device_.matrix(roundUp(end + end / 4, int{kPageSlots}), rows.columns(), rows.type());
    if (end > rows.rows()) device_.place(outputs(0, end - rows.rows()), grown, 0);
    outputs_ = grown;
  }
  device_.place(rows, outputs_, end - rows.rows());
}

void KvCache::keepBranch(const std::vector<int32_t>& branches) {
  const int start = trunk();
  std::vector<int32_t> slots;
  std::vector<int32_t> moving;
  for (const int32_t branch : branches) {
    if (branch != static_cast<int>(slots.size())) moving.push_back(start + branch);
    slots.push_back(start + branch);
  }
  const int end = start + static_cast<int>(slots.size());
  std::map<int, std::vector<int>> layersByShift;
  for (int layer = 1; layer <= layers() && !moving.empty(); ++layer)
    layersByShift[start - heldBefore(layer, start)].push_back(layer);
  for (const auto& [shift, alike] : layersByShift) {
    std::vector<int32_t> from = moving;
    for (int32_t& place : from) place -= shift;
    move(alike, from, end - static_cast<int>(moving.size()) - shift);
  }
  if (keepsOutputs_ && !moving.empty())
    device_.place(device_.gather(outputs_, device_.upload(slots), outputs_.type()), outputs_, start);
  for (size_t i = 0; i < slots.size(); ++i) tokens_[start + i] = tokens_[slots[i]];
  parents_.clear();
  tokens_.resize(end);
  for (Layer& layer : layers_) {
    layer.length = std::min(layer.length, end);
    if (layer.packed) layer.packed->keepBranch(start, slots);
  }
}

void KvCache::truncate(int length) {
  length = std::min(length, trunk());
  for (const Layer& layer : layers_) length = std::min(length, layer.length);
  if (opened_ && length < opened_->slots) {
    length = 0;
    opened_ = nullptr;
    for (Layer& layer : layers_) layer = {};
  }
  // Going back for one layer may take another further back.
  for (int tried = -1; tried != length;) {
    tried = length;
    for (const Layer& layer : layers_) length = layer.packed ? layer.packed->longestRewind(length) : length;
  }
  parents_.clear();
  tokens_.resize(length);
  for (int number = 1; number <= layers(); ++number) {
    Layer& layer = layers_[number - 1];
    layer.length = length;
    layer.pages.resize(pagesNeeded(number));
    if (layer.packed) layer.packed->rewind(length);
  }
}

}  // namespace skiplane
