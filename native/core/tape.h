// Reverse-mode differentiation over whole fused operations.
#pragma once

#include <functional>
#include <map>
#include <vector>

#include "core/parameter.h"
#include "core/rows.h"

namespace skiplane {

// A value's place on the tape. Holding one does not keep the value alive.
struct Node {
  RowsPtr rows;
  int id = -1;  // -1 in inference, and for a constant
};

// An activation: a matrix with one row for each of `rows`.
struct Var : Node {
  Tensor value;

  Node node() const { return {rows, id}; }
};

inline Var constant(RowsPtr rows, Tensor value) { return {{std::move(rows)}, std::move(value)}; }

struct Gradient {
  Tensor values;              // F32
  std::vector<int32_t> rows;  // for an embedding, the ascending table rows that `values` is for
};

// By parameter index. A parameter that no gradient reached has no entry.
using Gradients = std::map<int, Gradient>;

// One backward pass, for all the sequences of a batch or for some. Its tensors hold those sequences' rows alone.
class Sweep {
 public:
  enum class Reach { Parameters, InputsOnly };

  // `members` is indexed by sequence, or is empty for all of them.
  Sweep(Device& device, std::vector<bool> members, Reach reach = Reach::Parameters)
      : device_(device), members_(std::move(members)), reach_(reach) {}

  Device& device() { return device_; }
  bool wants(const Parameter& parameter) const { return reach_ == Reach::Parameters && !parameter.isFrozen; }
  Gradients& gradients() { return gradients_; }

  // The members' part of something from the forward pass.
  const Rows& narrow(const RowsPtr& rows) { return *subsetOf(rows).rows; }
  Tensor narrow(const Tensor& saved, const RowsPtr& rows);

  // Where a kernel should put its share of a gradient. `previous` is what it must add: absent for the first share.
  // What a constant or a frozen parameter gets is thrown away.
  struct Target {
    View out;
    View previous;
  };
  Target target(const Node& node, int columns, DType type);
  Target target(Parameter& parameter);

  // Adds a finished share, which the sweep may then change in place.
  void add(const Node& node, const Tensor& gradient);

  // Absent if nothing reached the node.
  Tensor take(const Node& node);

 private:
  struct Subset {
    RowsPtr rows;
    Tensor index;  // absent when every row is a member's
  };

  const Subset& subsetOf(const RowsPtr& rows);
  Target targetIn(Tensor& gradient, int rows, int columns, DType type);

  Device& device_;
  std::vector<bool> members_;
  Reach reach_;
  std::map<RowsPtr, Subset> subsets_;
  std::map<int, Tensor> pending_;
  Gradients gradients_;
  std::map<int, Tensor> unwanted_;  // by parameter index, and -1 for the latest constant
};

class Tape {
 public:
  using Backward = std::function<void(Sweep& sweep, const Tensor& outGradient)>;

  Tape() = default;
  // For a part of the outer tape's pass that runs backward by itself, in the same sweep.
  explicit Tape(Tape* outer) : outer_(outer) {}

  int newId() { return outer_ == nullptr ? nextId_++ : outer_->newId(); }
  void record(const Node& out, Backward backward) { entries_.push_back({out, std::move(backward)}); }

  // Runs, newest first, each operation that the sweep's gradients reach. The last sweep frees what was saved as it
  // goes.
  void run(Sweep& sweep, bool isLast);

 private:
  struct Entry {
    Node out;
    Backward backward;
  };

  std::vector<Entry> entries_;
  Tape* outer_ = nullptr;
  int nextId_ = 0;
};

}  // namespace skiplane
