#pragma once

#include <vector>

#include "model/opened.h"
#include "model/packed_rows.h"

namespace skiplane {

// One sequence's keys and values, in pages, with a length for each layer. Its slots are a trunk of tokens in order,
// and then perhaps branches: guesses in a tree, numbered from 0, whose parent of -1 is the trunk's last token.
//
// A layer's pages may lack some slots of the opening, which never reached it or are packed. The others close ranks.
class KvCache {
 public:
  using Gaps = std::shared_ptr<const std::vector<int32_t>>;  // ascending slots; null for none

  // `shape` needs no addresses.
  KvCache(Device& device, const CachePages& shape, int layers) : device_(device), shape_(shape), layers_(layers) {}

  const CachePages& shape() const { return shape_; }
  int layers() const { return static_cast<int>(layers_.size()); }
  int length(int layer) const { return layers_[layer - 1].length; }
  size_t bytes() const;

  // Of every slot that has been named, whichever layers it has reached.
  const std::vector<int32_t>& tokens() const { return tokens_; }
  int trunk() const { return static_cast<int>(tokens_.size() - parents_.size()); }
  std::vector<int32_t> pathTo(int slot) const;  // the slots of its branch, ascending; empty in the trunk

  // Names the next slots. The last of the tokens are branches, one for each parent; a trunk cannot follow a branch.
  void append(const std::vector<int32_t>& tokens, const std::vector<int32_t>& parents);

  const Opened* opened() const { return opened_.get(); }
  std::shared_ptr<const Opened> sharedOpened() const { return opened_; }
  Opened& open(Opened opened) { return *(opened_ = std::make_shared<Opened>(std::move(opened))); }

  const Gaps& gaps(int layer) const { return layers_[layer - 1].gaps; }
  int heldBefore(int layer, int slot) const;  // in the layer's pages
  PackedRows* packed(int layer) const { return layers_[layer - 1].packed.get(); }

  // For ascending slots that the layer has yet to store, and for some that it has stored.
  void leaveOut(int layer, const std::vector<int32_t>& slots);
  void pack(int layer, const std::vector<int32_t>& slots, std::unique_ptr<PackedRows> packed);

  // Adds a layer's page addresses to `table`, with room for every named slot. Each layer adds as many entries.
  void listPages(int layer, std::vector<int64_t>& table);
  void markStored(int layer, int length) { layers_[layer - 1].length = length; }

  // On request it also has the last layer's output for each slot, which a feature draft reads. It must be empty then.
  bool keepsOutputs() const { return keepsOutputs_; }
  void keepOutputs(bool keeps);
  void storeOutputs(const Tensor& rows);  // of the newest slots
  Tensor outputs(int first, int end) const { return outputs_.slice(first, end - first); }

  // Whether the last layer must compute the rows whose logits nobody wants.
  bool needsEveryRow() const { return keepsOutputs_ || (packed(layers()) != nullptr && packed(layers())->learns()); }

  // These branches, each the child of the one before, join the trunk. The others go.
  void keepBranch(const std::vector<int32_t>& branches);

  // Keeps at most this much of the trunk, and only what every layer holds.
  void truncate(int length);

 private:
  struct Layer {
    std::vector<std::shared_ptr<void>> pages;
    int length = 0;
    Gaps gaps;
    std::unique_ptr<PackedRows> packed;
  };

  size_t pagesNeeded(int layer) const;
  // In each of these layers, copies the rows at the places `from` to those from `to` on.
  void move(const std::vector<int>& layers, const std::vector<int32_t>& from, int to);

  Device& device_;
  CachePages shape_;
  std::vector<Layer> layers_;
  std::vector<int32_t> tokens_;
  std::vector<int32_t> parents_;
  std::shared_ptr<Opened> opened_;
  bool keepsOutputs_ = false;
  Tensor outputs_;  // with room to grow
};

}  // namespace skiplane
