// The kernels: one plain struct of arguments each. Pointers are device memory unless marked "host".
// Arithmetic is f32 whatever the storage type. Any count of rows or sequences may be zero.
//
// Every back end keeps two promises. A forward kernel's result for a row or sequence does not depend on the other
// rows, and no result depends on the thread count or on timing.
#pragma once

#include <cstdint>

#include "core/numeric.h"

namespace skiplane {

// A row-major matrix of F32 or BF16. An optional view is absent when its data is null.
struct View {
  void* data = nullptr;
  int32_t rows = 0;
  int32_t columns = 0;
  int32_t stride = 0;  // elements from one row to the next
  DType type = DType::F32;
};

inline View sliceRows(View view, int first, int count) {
  view.data = static_cast<char*>(view.data) + static_cast<size_t>(first) * view.stride * sizeOf(view.type);
  view.rows = count;
  return view;
}

inline View sliceColumns(View view, int first, int count) {
  view.data = static_cast<char*>(view.data) + first * sizeOf(view.type);
  view.columns = count;
  return view;
}

// Element (r, c) is zeroed when randomBits(deriveKey(key, rowKeys[r]), c) < dropThreshold(rate), and is otherwise
// scaled by 1 / (1 - rate). A row keeps its key when other rows leave, and so its mask. Rate 0 reads no keys.
struct Dropout {
  float rate = 0;
  uint32_t key = 0;
  const uint32_t* rowKeys = nullptr;
};

// Segment s is the rows from offsets[s] up to offsets[s + 1]. None is empty.
struct Segments {
  const int32_t* offsets = nullptr;  // [count + 1]
  int32_t count = 0;
  int32_t longest = 0;
};

// Lays a weight out for Matmul, in Backend::packedBytes bytes. BF16 rounds it. I8 quantises each row:
// scale = max|w| / 127 and q = roundToEven(w * (127 / max|w|)), all in f32; a row of zeros stays zero.
struct PackWeight {
  View weight;  // F32 [N, K]
  DType type = DType::F32;
  void* packed = nullptr;
};

enum class Activation : int32_t { None, Gelu, GeluTanh, Relu, Tanh, Silu, QuickGelu };

constexpr float kQuickGeluSteepness = 1.702F;  // QuickGelu is x * sigmoid(this * x)

enum class MatmulForm : int32_t {
  Packed,          // a [M, K], b from PackWeight (rows N, columns K, its type): inference
  Forward,         // a [M, K], b [N, K]
  InputGradient,   // a [M, K], b [K, N]
  WeightGradient,  // a [K, M], b [K, N]; out is F32 and the only epilogue is `residual`
};

// out = activation(a b + bias) * multiplier + residual.
// a has b's type, except that an I8 b takes F32 or BF16 and quantises each row of a as PackWeight does.
// out may have either type; slope, multiplier and residual have out's. A BF16 out allows an activation error of 1e-3.
struct Matmul {
  MatmulForm form = MatmulForm::Forward;
  View a;
  View b;
  View out;                     // [M, N]
  const float* bias = nullptr;  // optional [N]
  Activation activation = Activation::None;
  View slope;       // optional result: the activation's derivative, which is the backward pass's multiplier
  View multiplier;  // optional
  View residual;    // optional; may be out
};

// sums[c] = the sum of column c, added to what is there if `accumulate`.
struct SumColumns {
  View input;
  float* sums = nullptr;
  bool accumulate = false;
};

// out[r] = dropout(scales[r] * input[index[r]]) * multiplier[r] + addend[r]. An index of -1 reads zeros. The types may
// differ. A plain F32 copy keeps every bit, so it can move records.
// This is row compaction, its backward pass, the backward pass of pooling, type conversion and plain dropout.
struct GatherRows {
  View input;
  const int32_t* index = nullptr;  // optional [out.rows]; without it row r reads row r, and input may be out
  const float* scales = nullptr;   // optional [out.rows]
  Dropout dropout;
  View addend;  // optional, of out's type; may be out
  View out;
  View multiplier = {};  // optional, of out's type; a stride of 0 repeats one row
};

// out[s] = the sum or mean of input[index[r]] over the r of segment s: pooling, and the gradient of an embedding.
struct SumSegments {
  View input;
  const int32_t* index = nullptr;  // optional
  Segments segments;
  bool mean = false;
  View out;  // F32 [segments.count, columns]
};

// out[r] = the sum over t of tables[t][indices[t][r]].
struct Embed {
  static constexpr int kMostTables = 3;
  int32_t tableCount = 0;
  View tables[kMostTables];  // F32
  const int32_t* indices[kMostTables] = {};
  View out;
};

// x = inputDropout(input) + residual; normalized = (x - mean) * scale, with scale = 1 / sqrt(variance + epsilon);
// out = outputDropout(normalized * gain + bias). All views have one type and shape.
struct Norm {
  View input;
  Dropout inputDropout;
  View residual;  // optional
  const float* gain = nullptr;
  const float* bias = nullptr;  // optional
  float epsilon = 0;
  Dropout outputDropout;
  View out;
  View normalized;          // optional result, for the backward pass
  float* scales = nullptr;  // [rows], given with `normalized`
  bool centres = true;      // if not, the mean counts as 0: RMSNorm
};

struct NormBackward {
  View outGradient;
  View normalized;
  const float* scales = nullptr;
  const float* gain = nullptr;
  Dropout inputDropout;
  Dropout outputDropout;
  View inputGradient;
  View residualGradient;  // optional
  float* gainGradient = nullptr;
  float* biasGradient = nullptr;  // optional
  bool accumulate = false;        // adds to gainGradient and biasGradient
  bool centres = true;            // as it was in Norm
};

// Rotary positions, in place. In each head, elements i and i + turns.columns / 2 turn by the angle whose cosine and
// sine are in the same two columns of the row's turns. Turning back is the backward pass.
struct Rotate {
  View values;                         // [rows, heads * headWidth]
  const int32_t* positions = nullptr;  // [rows], into turns
  View turns;                          // F32 [positions, an even number up to headWidth]
  bool back = false;
  int32_t headWidth = 0;  // 0 for turns.columns
  // Optional [headWidth], for F32 values: each head is first divided by sqrt(its mean square + epsilon), times this.
  const float* gain = nullptr;
  float epsilon = 0;
};

// What both directions of attention read. Query segment s attends to key segment s; their lengths may differ.
// All views of a call have one type. With BF16, probabilities and score gradients may be rounded to it.
struct AttentionInputs {
  View queries;  // [query rows, heads * headWidth]
  View keys;     // [key rows, key heads * headWidth]. Query head h reads key head h / (heads / key heads)
  View values;
  Segments querySegments;
  Segments keySegments;
  int32_t heads = 0;
  float scale = 0;  // positive
  Dropout dropout;  // on the probabilities: the row is the query's, the column is head * keys in the segment + key
  // Unless 0, a segment's query i sees its key j only if |i - j| <= window. It then has no more queries than keys.
  int32_t window = 0;
  bool globalFirst = false;  // whatever the window, query 0 sees every key and every query sees key 0
  // Optional [query rows, 2], with no window and no dropout: a query sees its segment's keys from the first up to the
  // second, and at least one. Within a segment, neither bound falls. This is the causal mask.
  const int32_t* ranges = nullptr;
};

// out = dropout(softmax(scale * q k^T)) v, for each segment and head.
struct Attention {
  AttentionInputs inputs;
  View out;
  float* logSums = nullptr;  // optional result [query rows, heads]: the log of each softmax's denominator
};

struct AttentionBackward {
  AttentionInputs inputs;
  View out;
  const float* logSums = nullptr;
  View outGradient;
  View queryGradient;
  View keyGradient;
  View valueGradient;
};

// influence[j] = the sum over heads and queries of min(1, exp(score - logSum)) * outGradient . (value j - out): the
// gradient of a weight on key j's exponential. `out` and `logSums` may come of an Attention over fewer keys, and it is
// for the others that the cap binds. There are no dropout, window, ranges or grouped heads.
struct AttentionInfluence {
  AttentionInputs inputs;
  View out;
  const float* logSums = nullptr;
  View outGradient;
  float* influence = nullptr;  // [key rows]
};

// sums += a^T b, in float64.
struct SumOuterProducts {
  View a;                  // F32 [R, M]
  View b;                  // F32 [R, N]
  double* sums = nullptr;  // [M, N]
};

// One step of an attack. The perturbation moves by step * unit in the direction of the gradient's sign or, without a
// gradient, starts at (2 u - 1) * radius * unit, u being 2^-24 of the top 24 bits that a Dropout of this key draws. It
// is then clipped to radius * unit, and so that pixels plus it lie from 0 to 1. All views are F32.
struct Perturb {
  View perturbation;
  View gradient;                 // optional
  View pixels;                   // optional
  const float* units = nullptr;  // optional [rows]; 1 without
  float radius = 0;
  float step = 0;
  uint32_t key = 0;
  const uint32_t* rowKeys = nullptr;
};

// norms[r] = the Euclidean length of row r.
struct RowNorms {
  View input;
  float* norms = nullptr;
};

// Fills segment s of `index` with the first row of segment s and its highest-scoring others, in their order. The
// earlier row wins a tie. No kept segment is longer than its source.
struct SelectTop {
  const float* scores = nullptr;
  Segments segments;
  Segments kept;
  int32_t* index = nullptr;
};

// In a segment, the rows at odd places are offered to those at even places after the first. An offered row's partner
// is the one of greatest cosine, the earliest on a tie, and its distance is minus that cosine. Any other row is its
// own partner, infinitely distant.
struct MatchRows {
  View input;
  Segments segments;
  int32_t* partners = nullptr;
  float* distances = nullptr;
};

// out[r] = scores[r] - log(-log(randomUniform(key, rowKeys[r]))).
struct AddGumbelNoise {
  const float* scores = nullptr;  // optional
  const uint32_t* rowKeys = nullptr;
  uint32_t key = 0;
  int32_t rows = 0;
  float* out = nullptr;
};

// probabilities = sigmoid(scores / temperature + c), with the c that makes a segment's sum to its count within 1e-8,
// found in float64. A count of 0 or of the whole segment gives zeros or ones.
struct SoftTopK {
  const float* scores = nullptr;
  Segments segments;
  const float* counts = nullptr;  // optional [segments.count]; without them c is 0
  float temperature = 1;
  float* probabilities = nullptr;
  int32_t* iterations = nullptr;  // optional result [segments.count]: the solver's steps
};

// With d = p (1 - p) and g = gradient + penalty: scoreGradient = weight * d * (g - m) / temperature, where m is the
// segment's g . d / sum(d) if its count is fixed, and otherwise 0.
struct SoftTopKBackward {
  const float* probabilities = nullptr;
  const float* mask = nullptr;  // optional: p is then halfway from the probability to this
  const float* gradient = nullptr;
  Segments segments;
  bool countIsFixed = true;
  float temperature = 1;
  float penalty = 0;
  float weight = 1;
  bool accumulate = false;  // adds to scoreGradient
  float* scoreGradient = nullptr;
  float* countGradient = nullptr;        // optional result [segments.count]: weight * m
  const float* scores = nullptr;         // given with the next
  float* temperatureGradient = nullptr;  // optional result [segments.count]
};

enum class Sampler : int32_t {
  Pivotal,  // exact: Deville and Tille (1998)
  Pareto,   // Rosen (1997)
  AdjustedPareto,
  Largest,  // of values that are scores, with nothing random but the rounding of the count
};

// Marks rows of each segment with 1 and the rest with 0, given their inclusion probabilities. A count is rounded up
// with the probability of its fraction. core/top_k.h says which random numbers decide what.
struct SampleSubset {
  const float* values = nullptr;
  Segments segments;
  const float* counts = nullptr;  // optional [segments.count]; without them, the sums of the values
  Sampler sampler = Sampler::Pivotal;
  uint32_t key = 0;
  const uint32_t* rowKeys = nullptr;
  float* mask = nullptr;
};

// What the latest head made of a sequence. All zeros before the first head. A head with one logit is a regression:
// its label and margin are 0, its probability is its value, and its loss is the squared error.
struct Verdict {
  int32_t label;      // the largest logit's class, the lowest on a tie
  float probability;  // of that class
  float margin;       // the largest logit less the second largest, or the score that stands in for that
  float loss;         // cross-entropy against the true label; 0 without labels
  int32_t streak;     // heads in a row that gave this label, this one included
  int32_t leaves;     // 1 if the rule lets it go
};

enum class ExitTest : int32_t {
  Never,
  Always,
  StreakAtLeast,
  ProbabilityAtLeast,
  MarginAbove,
  LabelProbabilityAtLeast,  // exp(-loss)
};

struct ExitRule {
  ExitTest test = ExitTest::Never;
  float threshold = 0;
  // A sequence stays, whatever the test says, when randomUniform(holdKey, sequence) < heldShare.
  float heldShare = 0;
  uint32_t holdKey = 0;
  int32_t leastStreak = 0;  // and so does one with a shorter streak
};

// Updates verdicts[sequences[s]] from row s of the logits.
struct JudgeExits {
  View logits;                         // F32 [S, classes]
  const int32_t* sequences = nullptr;  // [S], distinct
  const int32_t* labels = nullptr;     // optional, indexed like verdicts
  ExitRule rule;
  Verdict* verdicts = nullptr;
  const float* targets = nullptr;    // a regression's labels
  View scores = {};                  // optional F32, in place of the margins: [S, 1], or [S, 2] for second less first
  bool probabilityMargins = false;   // if so, a margin is the gap between two probabilities instead of logits
  const float* handicaps = nullptr;  // optional, indexed like verdicts: taken off the margins
};

// The columns of DescribeExits::scores. Larger is safer, so entropy and divergence are negated.
enum class ExitScore : int32_t { Probability, Gap, Entropy, Divergence, Random, Count };

// What CAT's meta classifier and substitute scores make of an early head's logits and of those before it.
struct DescribeExits {
  static constexpr int featureCount(int classes, int layers) { return classes + 3 + (layers > 3 ? layers - 3 : 0); }

  View logits;                         // F32 [S, classes]
  const int32_t* sequences = nullptr;  // [S], distinct rows of history
  int32_t layer = 0;                   // from 1 to layers - 1
  int32_t layers = 0;
  View history;  // F32 [any, (layers - 1) * classes]: each head's log-probabilities. This one's are written
  // F32 [S, featureCount]: the one-hot label; its probability; that less the runner-up's; (layer - 1) / (layers - 1);
  // the probability that heads layer - 1 down to 2 gave this label, and then zeros. A regression has its value in place
  // of the one-hot label and of each earlier probability, and 0 for the next two and for every score.
  View features;
  // F32 [S, ExitScore::Count]. The divergence is KL(previous head || this one), infinite at layer 1. The random score
  // is randomUniform(the largest logit's bits, layer), which makes it a function of the input alone.
  View scores;
};

enum class Combination : int32_t { Product, Mixture, Caching };

// How a logit f becomes a factor a(f) that is never negative, given a bound b.
enum class Factor : int32_t {
  Gate,       // f where it is above both b and 0, else 0
  Floor,      // max(f, b, 0)
  Heaviside,  // 1 where f > b, else 0
  Clipped,    // max(1, 1 / b) * max(min(f, b), 0)
  Softplus,
  Exponential,
  Sigmoid,
};

struct CombineRule {
  Combination combination = Combination::Product;
  Factor factor = Factor::Gate;
  float shift = 0;  // added to each logit first
  float bound = 0;
  // If so, the bound is multiplied by sigmoid(line[0] + line[1..3] . the three largest logits, or all if fewer).
  bool adaptive = false;
  float line[4] = {};
};

// Joins a head's logits with those of the heads before it. softmax(out) is, for a Product, the normalised product of
// their a(f)^weight; for a Mixture, the mean of their normalised a(f); for Caching, the softmax with the highest peak
// so far, the latest on a tie. Where no class has a factor left, the head's own softmax stands in and `collapsed` is
// set.
struct CombineExits {
  View logits;                         // F32 [S, classes]
  const int32_t* sequences = nullptr;  // [S], distinct rows of state
  CombineRule rule;
  float weight = 1;
  View state;  // F32 [any, classes + 2], zeros at first: the running result, the heads so far, and `collapsed` as 1
  View out;    // F32; minus infinity for a class that has died
  View slope;  // optional result, for a Product of Softplus: the derivative of out by this head's logits
};

// Describes what remains, in order, when the segments whose verdict says so have left. Each result has room for the
// case that none leaves, and the room that is not needed is left alone.
struct CompactRows {
  Segments segments;                   // starting at row 0
  const int32_t* sequences = nullptr;  // [segments.count], indices into verdicts
  const uint32_t* rowKeys = nullptr;
  const Verdict* verdicts = nullptr;
  int32_t* keptOffsets = nullptr;
  int32_t* keptSequences = nullptr;
  uint32_t* keptRowKeys = nullptr;
  int32_t* index = nullptr;  // of each kept row among the present ones, for GatherRows
};

// The gradient of the cross-entropy: weights[s] * (softmax(logits[s]) - target[s]), the target being oneHot(labels[s])
// or, without labels, softmax(teacher[s]). With one logit, that of the squared error: weights[s] * 2 (logit - teacher).
struct LossBackward {
  View logits;  // F32
  const int32_t* labels = nullptr;
  const float* weights = nullptr;
  View gradient;            // optional F32; may be logits
  View teacher = {};        // F32, shaped like logits
  float temperature = 1;    // divides what goes into each softmax
  float* losses = nullptr;  // optional [rows]: each gains its weight times its cross-entropy or squared error
};

struct FloatSpan {
  const float* data = nullptr;
  int64_t count = 0;
};

// *norm = the square root of the sum of the squares of every span.
struct GradientNorm {
  const FloatSpan* spans = nullptr;  // host
  int32_t spanCount = 0;
  float* norm = nullptr;
};

// One tensor's part in a step. Its arrays are contiguous, in rows of `columns`.
struct TensorUpdate {
  float* value = nullptr;
  Bf16* rounded = nullptr;  // optional copy of value, kept in step
  const float* gradient = nullptr;
  float* mean = nullptr;  // AdamW only
  float* variance = nullptr;
  int32_t rows = 0;
  int32_t columns = 0;
  // Optional, both [rows], for embeddings: entry r updates row valueRows[r] from gradient row gradientRows[r], or
  // from zeros where that is -1.
  const int32_t* valueRows = nullptr;
  const int32_t* gradientRows = nullptr;
  float rate = 0;
  float decay = 0;
  float meanCorrection = 1;      // 1 - beta1^t, t being this tensor's own step count
  float varianceCorrection = 1;  // 1 - beta2^t
};

enum class UpdateRule : int32_t { AdamW, Sgd };

// g = gradient * min(1, clipNorm / (*norm + 1e-6)), or the gradient itself when clipNorm is 0. Then
// value = value * (1 - rate * decay) - rate * step, where step is g for Sgd and for AdamW
// (mean / meanCorrection) / (sqrt(variance / varianceCorrection) + epsilon), after the moments have taken g in.
// Nothing changes when *norm is not finite.
struct UpdateWeights {
  const TensorUpdate* tensors = nullptr;  // host
  int32_t tensorCount = 0;
  UpdateRule rule = UpdateRule::AdamW;
  float beta1 = 0;
  float beta2 = 0;
  float epsilon = 0;
  float clipNorm = 0;
  const float* norm = nullptr;
};

}  // namespace skiplane
