#pragma once

#include <list>

#include "model/decoder.h"

namespace skiplane {

// A decoder, and the caches that ended sequences left, so that a later prompt need not read their tokens again.
class CachePool {
 public:
  explicit CachePool(std::unique_ptr<const Decoder> decoder) : decoder_(std::move(decoder)) {}

  const Decoder& decoder() const { return *decoder_; }
  void clear() { idle_.clear(); }

 private:
  friend class CacheLease;

  std::unique_ptr<const Decoder> decoder_;
  std::list<KvCache> idle_;  // the latest first
};

// A cache that holds as much of a prompt as any in the pool did, but never its last token, unless that ends an opening.
// It goes back afterwards. `key` names the prompt's opening, if it has one.
class CacheLease {
 public:
  CacheLease(std::shared_ptr<CachePool> pool, const std::vector<int32_t>& prompt, int layers,
             const std::string& key = "", bool keepsOutputs = false);
  CacheLease(const CacheLease&) = delete;
  CacheLease& operator=(const CacheLease&) = delete;
  ~CacheLease();

  KvCache& operator*() { return held_.front(); }
  KvCache* operator->() { return &held_.front(); }

 private:
  std::shared_ptr<CachePool> pool_;
  std::list<KvCache> held_;  // one, in a node that can move back without allocating
};

}  // namespace skiplane
