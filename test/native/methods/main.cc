// method-tests [CUDA LIBRARY]: the worked examples of the methods' operations, which the addon does not expose alone.
#include <cmath>
#include <iostream>

#include "devices/devices.h"
#include "suite.h"

namespace skiplane::test {

void Suite::expect(const std::string& claim, bool holds) {
  ++(holds ? passed : failed);
  if (!holds) std::cout << "FAILED " << claim << '\n';
}

void Suite::expectNear(const std::string& claim, const Numbers& actual, const Numbers& expected, double tolerance) {
  bool holds = actual.size() == expected.size();
  std::string shown;
  for (size_t i = 0; i < actual.size(); ++i) {
    holds = holds && std::abs(actual[i] - expected[i]) <= tolerance;
    shown += " " + std::to_string(actual[i]);
  }
  expect(claim + "; got" + shown, holds);
}

}  // namespace skiplane::test

int main(int count, char** words) {
  using namespace skiplane;
  try {
    Device device(devices::openBackend(count > 1 ? devices::RuntimeOptions{"cuda", "auto", 1, words[1]}
                                                 : devices::RuntimeOptions{}));
    test::Suite suite(device);
    for (const auto run : {test::testTopK, test::testNeoKd, test::testShortcuts, test::testSpeculation,
                           test::testChoosing, test::testDecomposition, test::testPacking, test::testVision,
                           test::testGuide, test::testHiDivDrop, test::testDraftLoss})
      run(suite);
    std::cout << suite.passed << " passed, " << suite.failed << " failed\n";
    return suite.failed == 0 ? 0 : 1;
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 2;
  }
}
