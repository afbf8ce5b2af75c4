#pragma once

#include <atomic>
#include <utility>

#include "core/error.h"
#include "core/random.h"
#include "core/tape.h"

namespace skiplane {

struct DropoutRates {
  float hidden = 0;
  float attention = 0;
  float head = 0;
};

// Dropout at one place in a model, before it is tied to rows.
struct DropoutSite {
  float rate = 0;
  uint32_t key = 0;

  Dropout on(const Rows& rows) const { return rate > 0 ? Dropout{rate, key, rows.deviceRowKeys()} : Dropout{}; }
};

class CacheAccess;

// The settings of one forward pass.
struct Pass {
  Device& device;
  DType precision;  // of a block's products
  const std::atomic<bool>& cancelled;
  Tape* tape = nullptr;  // null in inference
  DropoutRates dropout = {};
  uint32_t randomKey = 0;
  double pruningShare = 1;       // of a TokenReducer's full effect, while training anneals it
  bool isTraining = false;       // an attack has a tape too, but meets the model as inference does
  CacheAccess* cache = nullptr;  // a decoder's
  bool checkpoints = false;      // the tape keeps a layer's input alone, and runs the layer again going backward

  DType activationType() const { return precision == DType::F32 ? DType::F32 : DType::BF16; }

  Pass on(Tape* other) const {
    Pass same = *this;
    same.tape = other;
    return same;
  }

  // A place is named by the parameter beside it, so its masks do not depend on what else ran.
  DropoutSite site(float rate, const Parameter& beside) const { return {rate, deriveKey(randomKey, beside.index())}; }

  Var result(const RowsPtr& rows, Tensor value) const {
    return {{rows, tape == nullptr ? -1 : tape->newId()}, std::move(value)};
  }
  Var result(const RowsPtr& rows, int columns, DType type) const {
    return result(rows, device.matrix(rows->count(), columns, type));
  }

  // Room for something that only a backward pass reads; absent in inference.
  Tensor forBackward(int rows, int columns, DType type) const {
    return tape == nullptr ? Tensor() : device.matrix(rows, columns, type);
  }

  template <class Backward>
  void record(const Var& out, Backward&& backward) const {
    if (tape != nullptr) tape->record(out.node(), std::forward<Backward>(backward));
  }

  void stopIfCancelled() const {
    if (cancelled) fail(ErrorCode::Aborted, "the call was aborted");
  }
};

}  // namespace skiplane
