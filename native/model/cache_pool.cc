#include "model/cache_pool.h"

#include <algorithm>

namespace skiplane {
namespace {

constexpr size_t kMostIdle = 4;

int sharedLength(const KvCache& cache, const std::vector<int32_t>& prompt, const std::string& key) {
  const Opened none;
  const Opened& opened = cache.opened() != nullptr ? *cache.opened() : none;
  if (opened.key != key || opened.tokens > static_cast<int>(prompt.size())) return 0;
  const std::vector<int32_t>& tokens = cache.tokens();
  const auto rest = prompt.begin() + opened.tokens;
  return static_cast<int>(
      std::mismatch(tokens.begin() + opened.slots, tokens.end(), rest, std::max(rest, prompt.end() - 1)).first -
      tokens.begin());
}

}  // namespace

CacheLease::CacheLease(std::shared_ptr<CachePool> pool, const std::vector<int32_t>& prompt, int layers,
                       const std::string& key, bool keepsOutputs)
    : pool_(std::move(pool)) {
  std::list<KvCache>& idle = pool_->idle_;
  auto best = idle.end();
  int shared = 0;
  for (auto cache = idle.begin(); cache != idle.end(); ++cache) {
    const bool suits = cache->layers() == layers && (cache->keepsOutputs() || !keepsOutputs);
    const int own = suits ? sharedLength(*cache, prompt, key) : 0;
    // While there is room, another conversation is not given up for a few tokens, unless they are most of this prompt.
    const bool isWorthIt = !key.empty() || idle.size() == kMostIdle ||
                           2 * own >= std::min(cache->trunk(), static_cast<int>(prompt.size()));
    if (own <= shared || !isWorthIt) continue;
    best = cache;
    shared = own;
  }
  if (best == idle.end()) {
    held_.push_back(pool_->decoder().makeCache(layers));
  } else {
    held_.splice(held_.end(), idle, best);
    held_.front().truncate(shared);
  }
  held_.front().keepOutputs(keepsOutputs);
}

CacheLease::~CacheLease() {
  held_.front().truncate(held_.front().trunk());
  if (held_.front().trunk() == 0) return;
  pool_->idle_.splice(pool_->idle_.begin(), held_);
  if (pool_->idle_.size() > kMostIdle) pool_->idle_.pop_back();
}

}  // namespace skiplane
