#pragma once

#include <algorithm>
#include <memory>
#include <mlsgd/expression/graph.hpp>

namespace mlsgd::detail::forms {

/// One expression as a list of steps, for one point or box at a time. It skips what only a branch
/// that is not taken needs. It has no state, so threads share it.
class Tape {
 public:
  /// Values lie in slots: one for each leaf, and then for each step. Constant k is slot ~k.
  struct Step {
    Op op = Op::add;
    bool skips_if_true = false;  ///< Or else if its argument is 0.
    std::uint8_t label = 0;      ///< Tells conditions apart, and other steps as far as it can.
    int skips = 0;               ///< So many steps, in place of an operation.
    std::array<int, 3> from{};
  };

  Tape(const Graph& graph, Ref root) {
    Layout layout{graph, graph.reached_from({root}), std::vector<int>(root + 1)};
    for (const Ref ref : layout.reached) {
      const Node node = graph[ref];
      layout.slots[ref] =
          node.op == Op::constant ? ~static_cast<int>(constants_.size()) : next_slot();
      if (node.op == Op::constant) constants_.push_back(node.value);
      if (node.op == Op::leaf) leaves_.push_back(node.leaf);
    }
    find_branches(layout);
    write(layout, 0);
    result_ = layout.slots[root];
  }

  [[nodiscard]] const std::vector<Leaf>& leaves() const { return leaves_; }
  [[nodiscard]] const std::vector<double>& constants() const { return constants_; }

  /// `read` gives a leaf's value.
  template <std::invocable<const Leaf&> Read>
  [[nodiscard]] double value(Read read) const {
    return run<Numbers>(constants_.data(), read);
  }

  /// In any arithmetic. Its `apply` must not read an argument that a decided condition rules out.
  template <class Arithmetic, std::invocable<const Leaf&> Read>
  typename Arithmetic::Value run(const typename Arithmetic::Value* constants, Read& read) const {
    using Value = typename Arithmetic::Value;
    // Not cleared, which would cost more than most formulas do.
    alignas(Value) std::array<std::byte, 512 * sizeof(Value)> near;
    const std::size_t bytes = (leaves_.size() + steps_.size()) * sizeof(Value);
    const std::unique_ptr<std::byte[]> far(bytes > near.size() ? new std::byte[bytes] : nullptr);
    auto* const slots = reinterpret_cast<Value*>(far ? far.get() : near.data());
    const auto at = [&](int slot) -> const Value& {
      return slot < 0 ? constants[~slot] : slots[slot];
    };
    Value* out = slots;
    for (const Leaf& leaf : leaves_) *out++ = read(leaf);
    for (auto step = steps_.begin(), end = steps_.end(); step != end; ++step, ++out) {
      const Value& a = at(step->from[0]);
      if (step->skips == 0) {
        *out = Arithmetic::apply(*step, a, at(step->from[1]), at(step->from[2]));
      } else if (step->skips_if_true ? Arithmetic::is_true(a) : Arithmetic::is_zero(a)) {
        out += step->skips;
        step += step->skips;
      }
    }
    return at(result_);
  }

 private:
  struct Numbers {
    using Value = double;
    static bool is_true(double a) { return a != 0; }
    static bool is_zero(double a) { return a == 0; }
    MLSGD_INLINE static double apply(const Step& step, const double& a, const double& b,
                                     const double& c) {
      if (step.op == Op::select)
        return a != 0 ? b : c;  // A chain of choices ends in many of these.
      if (step.op >= Op::sin) return elementary(step.op, a, b, c);
      double result = a;  // At one point, another place of the cell is the same place.
      if (step.op >= Op::add) compute<1>(step.op, &result, &a, &b, &c);
      return result;
    }
  };

  struct Layout {
    const Graph& graph;
    std::vector<Ref> reached;
    std::vector<int> slots;
    /// Branch 0 is always taken. The others are numbered as 3 × their node + the argument.
    std::map<int, std::vector<Ref>> branches{};
    std::uint8_t conditions = 0;
  };

  [[nodiscard]] int next_slot() const { return static_cast<int>(leaves_.size() + steps_.size()); }

  /// A node belongs to the innermost branch that holds all its uses.
  static void find_branches(Layout& layout) {
    std::vector<int> branch_of(layout.slots.size(), -1);
    branch_of.back() = 0;
    for (auto ref = layout.reached.rbegin(); ref != layout.reached.rend(); ++ref) {
      const Node node = layout.graph[*ref];
      if (node.op > Op::leaf) layout.branches[branch_of[*ref]].push_back(*ref);
      const bool is_lazy = is_choice(node.op) || node.op == Op::both || node.op == Op::either;
      for (int k = 0; k < 3 && node.arguments[k] >= 0; ++k) {
        int use = is_lazy && k > 0 ? 3 * *ref + k : branch_of[*ref];
        int& common = branch_of[node.arguments[k]];
        if (common < 0) common = use;
        // A branch lies within those of later nodes, so the earlier of two is left first.
        while (common != use && common != 0 && use != 0) {
          int& inner = common < use ? common : use;
          inner = branch_of[inner / 3];
        }
        common = std::min(common, use);
      }
    }
  }

  void write(Layout& layout, int branch) {
    const std::vector<Ref>& nodes = layout.branches[branch];
    for (auto ref = nodes.rbegin(); ref != nodes.rend(); ++ref) {
      const Node node = layout.graph[*ref];
      const int first = layout.slots[node.arguments[0]];
      Step step{.op = node.op, .from = {first, first, first}};
      std::size_t guard = 0;
      for (int k = 1; k < 3 && node.arguments[k] >= 0; ++k) {
        if (layout.branches.contains(3 * *ref + k)) {
          // Who skips the first of two branches need not ask about the second.
          if (k == 2 && layout.branches.contains(3 * *ref + 1)) ++steps_[guard].skips;
          guard = steps_.size();
          steps_.push_back({.skips_if_true = k == 2 || node.op == Op::either, .from = step.from});
          write(layout, 3 * *ref + k);
          steps_[guard].skips = static_cast<int>(steps_.size() - guard - 1);
        }
        step.from[k] = layout.slots[node.arguments[k]];
      }
      layout.slots[*ref] = next_slot();
      step.label =
          is_condition(node.op) ? layout.conditions++ : static_cast<std::uint8_t>(steps_.size());
      steps_.push_back(step);
    }
  }

  std::vector<double> constants_;
  std::vector<Leaf> leaves_;
  std::vector<Step> steps_;
  int result_ = 0;
};

}  // namespace mlsgd::detail::forms
