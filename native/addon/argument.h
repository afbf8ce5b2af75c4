#pragma once

#include <napi.h>

#include <initializer_list>
#include <limits>
#include <string>
#include <utility>
#include <vector>

#include "core/error.h"

namespace skiplane::addon {

// A JavaScript value that came in, with the name to blame if it is not what was expected. Arrays are copied out at
// once, since JavaScript may change, shrink or detach them afterwards.
class Argument {
 public:
  Argument(Napi::Value value, std::string name) : value_(value), name_(std::move(name)) {}

  Argument operator[](const char* key) const;

  bool isGiven() const { return !value_.IsUndefined(); }
  bool isFloat32Array() const { return isArrayOf(napi_float32_array); }
  bool isInt32Array() const { return isArrayOf(napi_int32_array); }
  std::vector<Argument> items() const;
  std::vector<std::string> keys() const;

  bool boolean() const;
  bool flag() const { return isGiven() && boolean(); }
  float size() const { return static_cast<float>(number(0, std::numeric_limits<float>::max())); }
  std::string text() const;
  double number(double least, double most) const;
  double fraction() const;  // from 0 up to, but not, 1
  int32_t int32() const;
  uint32_t uint32() const;
  std::vector<double> numbers() const;
  std::vector<int32_t> int32s() const { return elements<int32_t>(napi_int32_array, "an Int32Array"); }
  std::vector<float> floats() const { return elements<float>(napi_float32_array, "a Float32Array"); }
  std::vector<uint8_t> bytes() const { return elements<uint8_t>(napi_uint8_array, "a Uint8Array"); }

  template <class T>
  T choice(std::initializer_list<std::pair<const char*, T>> choices) const {
    const std::string given = text();
    std::string names;
    for (const auto& [name, chosen] : choices) {
      if (given == name) return chosen;
      names += (names.empty() ? "" : ", ") + std::string(name);
    }
    fail(ErrorCode::InvalidArgument, "expected ", name_, " to be one of ", names, ", got \"", given, "\"");
  }

 private:
  static constexpr size_t kMostElements = size_t{1} << 28;

  void expect(bool holds, const char* what) const { require(holds, "expected ", name_, " to be ", what); }
  bool isArrayOf(napi_typedarray_type type) const {
    return value_.IsTypedArray() && value_.As<Napi::TypedArray>().TypedArrayType() == type;
  }
  double integer(double least, double most) const;

  template <class T>
  std::vector<T> elements(napi_typedarray_type type, const char* what) const {
    expect(isArrayOf(type), what);
    const auto array = value_.As<Napi::TypedArrayOf<T>>();
    expect(array.ElementLength() <= kMostElements, "at most 2^28 elements long");
    return {array.Data(), array.Data() + array.ElementLength()};
  }

  Napi::Value value_;
  std::string name_;
};

}  // namespace skiplane::addon
