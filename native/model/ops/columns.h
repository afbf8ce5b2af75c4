// Operations that regroup a matrix's elements. Only a sweep of every sequence may pass them.
#pragma once

#include "model/pass.h"

namespace skiplane {

Var takeColumns(const Pass& pass, const Var& input, int first, int count);

// Side by side. Both have the same rows and type.
Var joinColumns(const Pass& pass, const Var& left, const Var& right);

// The input's own memory, cut into `rows`.
Var reshape(const Pass& pass, const Var& input, const RowsPtr& rows);

}  // namespace skiplane
