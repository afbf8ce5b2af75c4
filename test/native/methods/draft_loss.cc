// The worked example of SpecVLM's loss.
#include "methods/tuning/head_loss.h"
#include "suite.h"

namespace skiplane::test {

void testDraftLoss(Suite& suite) {
  Device& device = suite.device;
  constexpr float kLogitWeight = 0.1F;
  // With this head, features are their own logits.
  Parameters parameters(device);
  const Linear head(parameters, "head", 3, 3, /*biased=*/false);
  device.place(device.upload(Numbers{1, 0, 0, 0, 1, 0, 0, 0, 1}, 3), head.weight->edit(), 0);
  head.weight->isFrozen = true;

  Tape tape;
  const Pass pass = suite.pass(&tape);
  const Var guessed = pass.result(Rows::ofLengths(device, {1}), device.upload(Numbers{0, 1, 0}, 3));
  const Tensor loss = device.zeros(1, 1, DType::F32);
  Sweep sweep(device, {});
  tuning::HeadLoss{head, kLogitWeight, {}, device.upload(Numbers{2, 1, 0}, 3)}.add(pass, sweep, guessed, loss);
  suite.expectNear("draft: the cross-entropy", suite.read(loss), {kLogitWeight * 1.306716F});
  suite.expectNear("draft: the logits' gradient", suite.read(sweep.take(guessed)), {-0.045330F, 0.033139F, 0.012191F});
  suite.expect("draft: the head learns nothing", sweep.gradients().empty());

  const Tensor features = device.upload(Numbers{1.5F, 1}, 2);
  const Tensor taught = device.upload(Numbers{1, -1}, 2);
  const Tensor weights = device.upload(Numbers{1});
  const Tensor gradient = device.matrixLike(features);
  device.run(SmoothL1{features.view(), taught.view(), weights.data<float>(), gradient.view(), loss.data<float>()});
  suite.expectNear("draft: the loss with a smooth L1 of 0.8125", suite.read(loss), {0.943172F});
  suite.expectNear("draft: the features' gradient", suite.read(gradient), {0.25F, 0.5F});
}

}  // namespace skiplane::test
