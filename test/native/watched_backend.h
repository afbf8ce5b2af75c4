#pragma once

#include <functional>
#include <set>
#include <string>
#include <utility>

#include "core/backend.h"

namespace skiplane::check {

// Passes everything to another back end, notes which kernels ran, and lets a test tamper after each Matmul.
class WatchedBackend final : public Backend {
 public:
  using Tampering = std::function<void(Backend&, const Matmul&)>;

  explicit WatchedBackend(Backend& inner, Tampering tampering = {}) : inner_(inner), tampering_(std::move(tampering)) {}

  bool ran(const std::string& kernel) const { return kernels_.count(kernel) != 0; }

  const DeviceTraits& traits() const override { return inner_.traits(); }
  void* allocate(size_t bytes) override { return inner_.allocate(bytes); }
  void release(void* memory, size_t bytes) noexcept override { inner_.release(memory, bytes); }
  void upload(void* device, const void* host, size_t bytes) override { inner_.upload(device, host, bytes); }
  void download(void* host, const void* device, size_t bytes) override { inner_.download(host, device, bytes); }
  void copy(void* to, const void* from, size_t bytes) override { inner_.copy(to, from, bytes); }
  void zero(void* device, size_t bytes) override { inner_.zero(device, bytes); }
  void finish() override { inner_.finish(); }
  size_t packedBytes(int rows, int columns, DType type) const override {
    return inner_.packedBytes(rows, columns, type);
  }

#define SKIPLANE_WATCH_KERNEL(Kernel)                    \
  void run(const skiplane::Kernel& arguments) override { \
    kernels_.insert(#Kernel);                            \
    inner_.run(arguments);                               \
    tamper(arguments);                                   \
  }
  SKIPLANE_FOR_EACH_KERNEL(SKIPLANE_WATCH_KERNEL)
#undef SKIPLANE_WATCH_KERNEL

 private:
  template <class Kernel>
  void tamper(const Kernel& /*arguments*/) {}
  void tamper(const Matmul& arguments) {
    if (tampering_) tampering_(inner_, arguments);
  }

  Backend& inner_;
  Tampering tampering_;
  std::set<std::string> kernels_;
};

}  // namespace skiplane::check
