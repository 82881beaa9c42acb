#pragma once

#include <mlsgd/expression/separation.hpp>
#include <random>

namespace mlsgd::detail::forms {

/// Tests Terms for equality, as polynomials at a random point. All that is no sum or product is a
/// variable, so a branch that the point would not take still counts.
class IdentityTest {
 public:
  /// It refers to the graph.
  explicit IdentityTest(const Graph& graph) : graph_(graph) {}

  bool operator()(const Terms& a, const Terms& b) {
    constexpr double rounding = 1e-13;
    for (const Terms* side : {&a, &b}) {
      for (const auto& [own, shared] : *side) {
        const auto in = [&, key = own](const Terms& terms) {
          return terms.contains(key) ? value_of(terms.at(key)) : Value();
        };
        if (!(std::abs(in(a).sum - in(b).sum) <= rounding * (in(a).bound + in(b).bound)))
          return false;
      }
    }
    return true;
  }

 private:
  struct Value {
    double sum = 0, bound = 0;
  };

  Value value_of(Ref ref) {
    if (values_.contains(ref)) return values_[ref];
    const Node node = graph_[ref];
    if (node.op < Op::add || node.op > Op::multiply) {
      const double value =
          node.op == Op::constant ? node.value : 1 + 0x1p-31 * static_cast<double>(random_());
      return values_[ref] = {value, std::abs(value)};
    }
    const Value a = value_of(node.arguments[0]), b = value_of(node.arguments[1]);
    return values_[ref] =
               node.op == Op::multiply
                   ? Value{a.sum * b.sum, a.bound * b.bound}
                   : Value{node.op == Op::add ? a.sum + b.sum : a.sum - b.sum, a.bound + b.bound};
  }

  const Graph& graph_;
  std::map<Ref, Value> values_;
  std::minstd_rand random_;
};

}  // namespace mlsgd::detail::forms
