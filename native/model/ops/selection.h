// Operations that change the set of rows.
#pragma once

#include "model/pass.h"

namespace skiplane {

// Keeps `rows`, converted to `type`; those that the input lacks are zeros. Going backward, the rows that left rejoin
// here. `index` starts with the rows' places in the input, if the device has them already.
Var selectRows(const Pass& pass, const Var& input, const RowsPtr& rows, DType type, Tensor index = {});

inline Var selectRows(const Pass& pass, const Var& input, const RowsPtr& rows) {
  return selectRows(pass, input, rows, input.value.type());
}

// `rows`, of which each is in one of the two inputs.
Var spliceRows(const Pass& pass, const Var& some, const Var& others, const RowsPtr& rows);

// Row i of `rows` is the input's index[i], or zeros for -1. None is taken twice. Only a sweep of every sequence may
// pass.
Var takeRows(const Pass& pass, const Var& input, const RowsPtr& rows, const std::vector<int32_t>& index);

// Row i of `rows` becomes the mean of the input's rows r with owners[r] == i. Each has at least one.
Var mergeRows(const Pass& pass, const Var& input, const RowsPtr& rows, const std::vector<int32_t>& owners);

// The F32 mean of each sequence's rows, standing in the place of its first.
Var meanOfRows(const Pass& pass, const Var& input);

}  // namespace skiplane
