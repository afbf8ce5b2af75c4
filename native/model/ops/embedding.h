#pragma once

#include <vector>

#include "model/pass.h"

namespace skiplane {

struct Lookup {
  Parameter* table;
  std::vector<int32_t> indices;  // one for each row
};

// The sum of up to Embed::kMostTables lookups. An embedding's gradient covers only the entries that were read. A table
// may also be a matrix, as a tied head is.
Var embed(const Pass& pass, const RowsPtr& rows, std::vector<Lookup> lookups);

}  // namespace skiplane
