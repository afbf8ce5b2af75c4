#include "addon/conversions.h"

namespace skiplane::addon {
namespace {

Napi::Value notesToJs(Napi::Env env, const Notes& notes) {
  auto named = Napi::Object::New(env);
  for (const auto& [name, value] : notes) named[name] = value;
  return named;
}

Napi::Value picturesToJs(Napi::Env env, const std::vector<std::vector<int32_t>>& pictures) {
  auto list = Napi::Array::New(env);
  for (const auto& own : pictures) list[list.Length()] = toJs(env, own);
  return list;
}

Napi::Value reportToJs(Napi::Env env, const OpeningReport& report) {
  auto result = Napi::Object::New(env);
  result["fates"] = picturesToJs(env, report.fates);
  result["lastLayers"] = picturesToJs(env, report.lastLayers);
  result["keyRows"] = toJs(env, report.keyRows);
  result["queryRows"] = toJs(env, report.queryRows);
  result["transformedRows"] = toJs(env, report.transformedRows);
  result["notes"] = notesToJs(env, report.notes);
  return result;
}

Napi::Value draftToJs(Napi::Env env, const speculation::Draft& draft, const Notes& notes) {
  auto result = Napi::Object::New(env);
  result["tokens"] = toJs(env, draft.tokens);
  result["parents"] = toJs(env, draft.parents);
  result["likelihoods"] = toJs(env, draft.likelihoods);
  result["notes"] = notesToJs(env, notes);
  return result;
}

}  // namespace

Napi::Value toJs(Napi::Env env, const LoadResult& loaded) {
  auto result = Napi::Object::New(env);
  result["weightBytes"] = static_cast<double>(loaded.weightBytes);
  return result;
}

Napi::Value toJs(Napi::Env env, const std::vector<generation::Round>& rounds) {
  auto list = Napi::Array::New(env);
  for (const generation::Round& round : rounds) {
    auto entry = Napi::Object::New(env);
    entry["sequence"] = round.sequence;
    entry["tokens"] = toJs(env, round.tokens);
    entry["logProbabilities"] = toJs(env, round.logProbabilities);
    entry["alternatives"] = toJs(env, round.alternatives);
    entry["alternativeLogProbabilities"] = toJs(env, round.alternativeLogProbabilities);
    if (round.end != generation::End::None) entry["end"] = round.end == generation::End::Stop ? "stop" : "length";
    entry["promptRows"] = round.promptRows;
    if (round.opened) entry["opening"] = reportToJs(env, round.opened->report);
    entry["reused"] = round.reused;
    entry["drafted"] = round.drafted;
    entry["accepted"] = round.accepted;
    entry["layer"] = round.layer;
    entry["kvBytes"] = static_cast<double>(round.kvBytes);
    if (round.draft) entry["draft"] = draftToJs(env, *round.draft, round.notes);
    list[list.Length()] = entry;
  }
  return list;
}

Napi::Value toJs(Napi::Env env, const tuning::TuneResult& step) {
  auto result = Napi::Object::New(env);
  result["loss"] = step.loss;
  result["tokens"] = step.tokens;
  result["gradientNorm"] = step.gradientNorm;
  result["rowsPerLayer"] = toJs(env, step.rowsPerLayer);
  return result;
}

Napi::Value toJs(Napi::Env env, const vision::LayerMeasures& measures) {
  auto result = Napi::Object::New(env);
  result["visual"] = toJs(env, measures.visual);
  result["text"] = toJs(env, measures.text);
  result["cross"] = toJs(env, measures.cross);
  result["ilvas"] = toJs(env, measures.ilvas);
  return result;
}

Napi::Value toJs(Napi::Env env, const generation::Scores& scores) {
  auto result = Napi::Object::New(env);
  result["logProbabilities"] = toJs(env, scores.logProbabilities);
  result["entropies"] = toJs(env, scores.entropies);
  return result;
}

Napi::Value toJs(Napi::Env env, const std::vector<exits::FittedShortcut>& shortcuts) {
  auto list = Napi::Array::New(env);
  for (const exits::FittedShortcut& shortcut : shortcuts) {
    auto entry = Napi::Object::New(env);
    entry["matrix"] = toJs(env, shortcut.matrix);
    entry["agreement"] = shortcut.agreement;
    list[list.Length()] = entry;
  }
  return list;
}

}  // namespace skiplane::addon
