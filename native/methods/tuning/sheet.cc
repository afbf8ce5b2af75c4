#include "methods/tuning/sheet.h"

#include <algorithm>

#include "model/ops/embedding.h"
#include "model/ops/selection.h"

namespace skiplane::tuning {
namespace {

// Keeps a pass's elements, and the tower's, countable in 32 bits.
constexpr int kMostRows = 1 << 20;

}  // namespace

int checkedAnswers(const std::vector<int32_t>& tokens, const std::vector<uint8_t>& answers) {
  require(answers.size() == tokens.size(), "expected a flag for each of ", tokens.size(), " tokens, got ",
          answers.size());
  const auto learnt = static_cast<int>(answers.size() - std::count(answers.begin(), answers.end(), 0));
  require(learnt > 0 && answers[0] == 0, "expected a chat to have an answer, and a token before it");
  return learnt;
}

Sheet::Sheet(const Decoder& model, const Tower* tower, const std::vector<Example>& examples)
    : model_(model), tower_(tower), examples_(examples), towerWork_(tower == nullptr ? 0 : tower->config().layers) {
  require(!examples.empty(), "expected a part to have an example");
  std::vector<int32_t> lengths;
  struct {
    std::vector<int32_t> words, patches, newlines, learnt, asking;
  } index;
  int count = 0;
  int tiles = 0;
  const auto addPicture = [&](const vision::Picture& picture) {
    require(tower != nullptr, "this model takes no images");
    vision::checkedPlaces(picture, tower->config());
    const int each = tower->config().image.patches();
    const int tileRows = tower->firstPatchRow() + each;
    for (const int32_t place : picture.layout) {
      (place < 0 ? index.newlines : index.patches).push_back(count++);
      if (place >= 0) sources_.push_back((tiles + place / each) * tileRows + tower->firstPatchRow() + place % each);
    }
    tiles += static_cast<int>(picture.pixels.size() / tower->config().image.bytes());
    require(int64_t{tiles} * tileRows <= kMostRows, "expected a part of at most ", int{kMostRows}, " patches");
  };
  for (const Example& example : examples) {
    model.checkTokens(example.tokens);
    checkedAnswers(example.tokens, example.answers);
    vision::checkOrder(example.pictures, example.tokens.size());
    const int first = count;
    auto picture = example.pictures.begin();
    for (int at = 0; at < static_cast<int>(example.tokens.size()); ++at) {
      const bool isLearnt = example.answers[at] != 0;
      if (picture != example.pictures.end() && picture->at == at) {
        require(!isLearnt, "expected no picture in an answer");
        addPicture(*picture++);
        continue;
      }
      if (isLearnt) {
        require(!index.words.empty() && index.words.back() == count - 1,
                "expected a token between a picture and an answer");
        index.learnt.push_back(count - 1);
        labels.push_back(example.tokens[at]);
        if (example.answers[at - 1] == 0) index.asking.push_back(count - 1);
      }
      index.words.push_back(count++);
      words_.push_back(example.tokens[at]);
    }
    require(lengths.emplace_back(count - first) <= model.config().positions, "the model's context length is ",
            model.config().positions, " tokens, but a chat takes ", count - first);
    require(count <= kMostRows, "expected a part of at most ", int{kMostRows}, " rows");
  }
  rows = Rows::ofLengths(model.device(), lengths);
  patchRows = rows->keepRows(index.patches);
  learntRows = rows->keepRows(index.learnt);
  askingRows = rows->keepRows(index.asking);
  wordRows_ = rows->keepRows(index.words);
  newlineRows_ = rows->keepRows(index.newlines);
}

Var Sheet::input(const Pass& pass, bool trainsTower) {
  Var all = model_.embed(pass, wordRows_, words_);
  if (patchRows->count() > 0) all = spliceRows(pass, all, patches(pass, trainsTower), rows);
  if (newlineRows_->count() == 0) return all;
  const Var newlines = embed(pass, newlineRows_, {{tower_->newline(), std::vector<int32_t>(newlineRows_->count())}});
  return spliceRows(pass, all, newlines, rows);
}

Var Sheet::patches(const Pass& pass, bool trainsTower) {
  std::vector<uint8_t> tiles;
  for (const Example& example : examples_) {
    for (const vision::Picture& picture : example.pictures)
      tiles.insert(tiles.end(), picture.pixels.begin(), picture.pixels.end());
  }
  LayerHook plain;
  const Var features = tower_->encode(trainsTower ? pass : pass.on(nullptr), std::move(tiles), plain, towerWork_);
  return tower_->project(pass, takeRows(pass, features, patchRows, sources_));
}

}  // namespace skiplane::tuning
