#pragma once

#include <functional>
#include <mlsgd/expression/graph.hpp>
#include <numbers>

namespace mlsgd::detail::forms {

/// Maps expressions to others, each once. A rule treats what is not arithmetic.
class Transform {
 public:
  using Rule = std::function<Ref(const Node&)>;

  /// Puts what the rule gives in the place of each leaf.
  static Transform substitution(Graph& graph, Rule rule) { return {graph, std::move(rule), false}; }
  /// Puts one expression in the place of another, except within `nodal` and `centred`.
  static Transform replacement(Graph& graph, Ref old, Ref with) {
    Transform all = substitution(graph, [&graph](const Node& node) {
      return node.op == Op::leaf ? graph.leaf(node.leaf)
                                 : graph.make(node.op, node.arguments[0], node.arguments[1]);
    });
    all.done_.assign(old + 1, -1);
    all.done_[old] = with;
    return all;
  }
  /// The derivative by the chain rule, where the rule gives those of the leaves.
  static Transform derivative(Graph& graph, Rule rule) { return {graph, std::move(rule), true}; }

  [[gnu::noinline]] Ref operator()(Ref ref) {
    if (ref < 0) return ref;
    if (done_.size() <= static_cast<std::size_t>(ref)) done_.resize(ref + 1, -1);
    if (done_[ref] >= 0) return done_[ref];
    const Node node = graph_[ref];
    if (node.op == Op::constant) return differentiates_ ? Graph::zero : ref;
    if (node.op < Op::add) return done_[ref] = rule_(node);
    std::array<Ref, 3> mapped{};
    const bool is_flat = differentiates_ && is_condition(node.op);
    for (int k = 0; k < 3 && !is_flat; ++k) mapped[k] = (*this)(node.arguments[k]);
    return done_[ref] = differentiates_ ? chain(ref, node, mapped)
                                        : graph_.make(node.op, mapped[0], mapped[1], mapped[2]);
  }

 private:
  Transform(Graph& graph, Rule rule, bool differentiates)
      : graph_(graph), rule_(std::move(rule)), differentiates_(differentiates) {}

  [[gnu::noinline]] Ref chain(Ref self, const Node& node, const std::array<Ref, 3>& changes) {
    const auto [da, db, dc] = changes;
    if (std::max({da, db, dc}) == Graph::zero) return Graph::zero;
    Graph& g = graph_;
    const auto [a, b, c] = node.arguments;
    switch (node.op) {
      case Op::add:
      case Op::subtract:
        return g.make(node.op, da, db);
      case Op::multiply:
        return g.add(g.times(da, b), g.times(a, db));
      case Op::divide:
        return g.times(g.subtract(da, g.times(self, db)), g.over(Graph::one, b));
      case Op::choose:
      case Op::select:
        return g.make(node.op, a, db, dc);
      case Op::power:
        return g.add(g.times(da, g.times(b, g.make(Op::power, a, g.subtract(b, Graph::one)))),
                     g.times(db, g.times(self, g.make(Op::log, a))));
      default:
        return g.times(da, slope_of(self, node.op, a));
    }
  }

  Ref slope_of(Ref self, Op op, Ref a) {
    Graph& g = graph_;
    switch (op) {
      case Op::exp:
        return self;
      case Op::log:
        return g.over(Graph::one, a);
      // So that the length of a vector of zeros has a derivative.
      case Op::sqrt:
        return g.make(Op::choose, self, g.over(g.constant(0.5), self), Graph::zero);
      case Op::sin:
        return g.make(Op::cos, a);
      case Op::cos:
        return g.scaled(-1, g.make(Op::sin, a));
      case Op::atan:
        return g.over(Graph::one, g.add(Graph::one, g.times(a, a)));
      case Op::tanh:
        return g.subtract(Graph::one, g.times(self, self));
      case Op::erf:
        return g.scaled(2 * std::numbers::inv_sqrtpi, g.make(Op::exp, g.scaled(-1, g.times(a, a))));
      default:
        fail("weak form: it has a function without a derivative");
    }
  }

  Graph& graph_;
  Rule rule_;
  bool differentiates_;
  std::vector<Ref> done_;
};

}  // namespace mlsgd::detail::forms
