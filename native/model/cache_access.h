#pragma once

#include <map>
#include <tuple>

#include "model/kv_cache.h"
#include "model/stack.h"

namespace skiplane {

// Where some rows stand in their caches. A row's position differs from its slot if it is on a branch.
struct PlacedRows {
  Tensor rows;  // of CachedRow
  Tensor paths;
  std::vector<int32_t> positions;
  Tensor devicePositions;
  int mostSlots = 0;
};

// The caches of one pass, by sequence, as kernels read them. In that pass, the positions of Rows are slots.
class CacheAccess {
 public:
  CacheAccess(Device& device, std::vector<KvCache*> caches, LayerRange layers);

  CachePages pagesOf(int layer) const;

  // These are all of their sequences' new rows that the layer will have keys for.
  void admit(int layer, const Rows& keyRows);

  // Layers with the same rows, window and gaps share the result.
  const PlacedRows& place(const RowsPtr& rows, int layer, int window);

  // `out` and `logSums` are CachedAttention's.
  bool hasPacked(int layer) const;
  void attendPacked(int layer, const Var& queries, const Tensor& out, const Tensor& logSums) const;

 private:
  Device& device_;
  std::vector<KvCache*> caches_;
  int firstLayer_;
  std::vector<int32_t> firstPages_;  // by sequence, in each layer's part of the table; then that part's size
  Tensor table_;
  std::map<std::tuple<RowsPtr, int, std::vector<KvCache::Gaps>>, PlacedRows> placed_;
};

// For a stack of these blocks, once its weights are loaded. Rounded weights get a rounded cache.
CachePages cacheShapeOf(const BlockConfig& block, Parameters& parameters);

// The layer loop on these caches, which have named the rows' slots.
Var advanceCaches(Pass pass, const Stack& stack, const std::vector<KvCache*>& caches, const Var& hidden,
                  LayerRange layers, LayerHook& hook);

}  // namespace skiplane
