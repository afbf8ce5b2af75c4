#include "addon/federation_conversions.h"

#include "addon/conversions.h"

namespace skiplane::addon {

federation::Names toNames(const Argument& names) {
  federation::Names all;
  for (const Argument& name : names.items()) all.push_back(name.text());
  return all;
}

federation::Carried toCarried(const Argument& given) {
  return {given["layer"].int32(),      given["lengths"].int32s(),
          given["positions"].int32s(), given["type"].choice<DType>({{"F32", DType::F32}, {"BF16", DType::BF16}}),
          given["hidden"].bytes(),     given["labels"].int32s(),
          given["streaks"].int32s(),   given["memory"].floats()};
}

Napi::Value toJs(Napi::Env env, const federation::Names& names) {
  auto list = Napi::Array::New(env);
  for (const std::string& name : names) list[list.Length()] = name;
  return list;
}

Napi::Value toJs(Napi::Env env, const federation::GradientVariance& probed) {
  auto result = Napi::Object::New(env);
  result["variance"] = probed.variance;
  result["coordinates"] = probed.coordinates;
  return result;
}

Napi::Value toJs(Napi::Env env, const federation::Relayed& relayed) {
  const federation::Carried& own = relayed.carried;
  auto carried = Napi::Object::New(env);
  carried["layer"] = own.layer;
  carried["lengths"] = toJs(env, own.lengths);
  carried["positions"] = toJs(env, own.positions);
  carried["type"] = own.type == DType::F32 ? "F32" : "BF16";
  carried["hidden"] = toJs(env, own.hidden);
  carried["labels"] = toJs(env, own.labels);
  carried["streaks"] = toJs(env, own.streaks);
  carried["memory"] = toJs(env, own.memory);
  auto result = toJs(env, relayed.predictions).As<Napi::Object>();
  result["goingOn"] = toJs(env, relayed.goingOn);
  result["carried"] = carried;
  return result;
}

}  // namespace skiplane::addon
