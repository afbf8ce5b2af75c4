#pragma once

#include <atomic>
#include <string>
#include <vector>

#include "model/pass.h"

namespace skiplane::test {

using Numbers = std::vector<float>;

// A device to test on, and the count of what held.
class Suite {
 public:
  explicit Suite(Device& device) : device(device) {}

  void expect(const std::string& claim, bool holds);
  void expectNear(const std::string& claim, const Numbers& actual, const Numbers& expected, double tolerance = 2e-6);

  Pass pass(Tape* tape = nullptr) const { return {device, DType::F32, neverCancelled_, tape}; }
  Numbers read(const Tensor& tensor) const { return device.download<float>(tensor); }
  bool takesRealSizes() const { return device.backend().traits().device == "cpu"; }  // the executor is too slow

  Device& device;
  int passed = 0;
  int failed = 0;

 private:
  std::atomic<bool> neverCancelled_{false};
};

void testTopK(Suite& suite);
void testNeoKd(Suite& suite);
void testShortcuts(Suite& suite);
void testSpeculation(Suite& suite);
void testChoosing(Suite& suite);
void testDecomposition(Suite& suite);
void testPacking(Suite& suite);
void testVision(Suite& suite);
void testGuide(Suite& suite);
void testHiDivDrop(Suite& suite);
void testDraftLoss(Suite& suite);

}  // namespace skiplane::test
