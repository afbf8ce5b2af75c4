#pragma once

#include <functional>

#include "methods/vision/opening.h"

namespace skiplane::vision {

// What a reducer wants of the tower, besides the embeddings.
struct Needs {
  int saliencyLayer = 0;  // 0 for none
  bool received = false;  // the attention that a patch gets from the others, even where there is a class token
  bool features = false;
  bool keys = false;
  int stateLayer = 0;
  std::function<Tensor(const Var& state)> cue = nullptr;  // [a tile's rows, 1], from that layer's output
};

// Which patches reach the model. The default is all.
struct Choice {
  std::vector<int32_t> owners = {};  // by patch: itself, the patch that it merges into, or -1
  std::vector<bool> trails = {};     // empty, or by patch: an owner that comes after the rest of its picture
};

// Some patches in a row: a tile's, or a picture's.
struct Span {
  int first = 0;
  int count = 0;

  Tensor of(const Tensor& byPatch) const { return byPatch.slice(first, count); }
};

// An opening as the model's rows.
struct Arrangement {
  Var input;
  std::vector<int32_t> slots;  // by patch; -1 unless it is an owner
  int textStart = 0;           // the row after the last picture
};

// An opening's pictures, and what the tower makes of them. Patches are numbered by picture, tile and raster order, and
// those that are not in a layout do not count. Every tensor here is F32, with a row for each patch.
class Scene {
 public:
  // Checks the pictures, which must outlive it.
  Scene(const Reader& reader, std::vector<int32_t> tokens, const std::vector<Picture>& pictures);

  int patches() const { return static_cast<int>(places_.size()); }
  const std::vector<Span>& tiles() const { return tiles_; }  // those with patches
  const std::vector<Span>& pictures() const { return spans_; }
  int layoutRows() const;
  int denseRows() const { return static_cast<int>(tokens_.size() - spans_.size()) + layoutRows(); }

  void look(const Needs& needs);
  Arrangement arrange(const Choice& choice) const;

  // Fixes what enters the model, and returns that. The methods below are for afterwards.
  Var settle(Choice choice);
  const Arrangement& settled() const { return settled_; }
  const RowsPtr& patchRows() const { return patchRows_; }
  const RowsPtr& textRows() const { return textRows_; }
  RowsPtr lastRow() const { return textRows_->keepRows({textRows_->count() - 1}); }
  RowsPtr rowsWithout(const std::vector<bool>& leaving) const;  // by patch
  void recordDropped(const std::vector<bool>& leaving);
  std::vector<std::vector<int32_t>> fates() const;

  // From a value for each patch to [tiles * N] for each picture, with `absent` for what no layout has.
  std::vector<std::vector<int32_t>> byPlace(const std::vector<int32_t>& values, int32_t absent) const;

  const Pass& pass;
  Device& device;
  const Decoder& model;
  const Guide* guide;

  Tensor embeddings;
  Tensor features;
  Tensor saliency;
  Tensor keys;  // the mean of the heads, at the last layer
  Tensor cue;
  Notes notes;
  std::vector<int32_t> lastLayers;  // by patch, from a reducer that drops in stages

 private:
  void addPicture(const Picture& picture);
  void lookAtTile(const Needs& needs, const Picture& picture, const Span& tile);

  std::vector<int32_t> tokens_;
  const std::vector<Picture>& pictures_;
  std::vector<int32_t> places_;                // by patch: tile * N + patch, in its picture
  std::vector<std::vector<int32_t>> layouts_;  // by picture: patches, and -1 for newlines
  std::vector<Span> tiles_;
  std::vector<Span> spans_;
  Tensor table_;  // the embeddings, then the tokens', then the newline
  std::vector<int32_t> owners_;
  Arrangement settled_;
  RowsPtr patchRows_;
  RowsPtr textRows_;
};

}  // namespace skiplane::vision
