// Chats as the rows of one pass with no cache.
#pragma once

#include "methods/vision/picture.h"
#include "model/decoder.h"

namespace skiplane::tuning {

// lib/tuning.d.ts explains the fields.
struct Example {
  std::vector<int32_t> tokens;
  std::vector<uint8_t> answers;
  std::vector<vision::Picture> pictures = {};
};

// Returns how many tokens are learnt. Throws unless there is a flag for each token, and one is set, but not the first.
int checkedAnswers(const std::vector<int32_t>& tokens, const std::vector<uint8_t>& answers);

// A sequence for each example, with the positions of its whole prompt. The sets are among `rows`, and lack the
// sequences that have no such row.
class Sheet {
 public:
  // Checks the examples, which must outlive it. So must the tower, which may be null.
  Sheet(const Decoder& model, const Tower* tower, const std::vector<Example>& examples);

  // The first layer's input. The tower's blocks are on the tape only if they are trained; the sheet must outlive that.
  Var input(const Pass& pass, bool trainsTower = false);

  const RowsPtr& wordRows() const { return wordRows_; }

  RowsPtr rows;
  RowsPtr patchRows;
  RowsPtr learntRows;           // whose next token is an answer's
  RowsPtr askingRows;           // those of them that come just before an answer
  std::vector<int32_t> labels;  // of the learnt rows

 private:
  Var patches(const Pass& pass, bool trainsTower);

  const Decoder& model_;
  const Tower* tower_;
  const std::vector<Example>& examples_;
  RowsPtr wordRows_;
  std::vector<int32_t> words_;
  RowsPtr newlineRows_;
  std::vector<int32_t> sources_;  // of each patch row, among the tower's rows for all the tiles
  LayerWork towerWork_;
};

}  // namespace skiplane::tuning
