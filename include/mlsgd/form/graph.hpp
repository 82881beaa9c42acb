#pragma once

#include <functional>
#include <map>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/form/operation.hpp>
#include <vector>

namespace mlsgd::detail::forms {

/// A node of a Graph. Arguments come before what is made of them.
using Ref = std::int32_t;

enum class Source : std::uint8_t {
  // The same for all samples.
  coordinate,
  data,
  normal,
  diameter,
  measure,
  hat,        ///< Of the corner `index`, at a site.
  hat_slope,  ///< The same, along an axis.
  // The same in all cells.
  parameter,
  rate,  ///< An entry of a control that is a few numbers.
  clock,
  weight,
  // Read for each cell.
  point_weight,
  // Piecewise linear functions.
  field,
  control,
  unknown,
  test
};

/// The places of a cell at which functions are taken.
namespace site {
inline constexpr int anywhere = -1, first_corner = 0, first_point = 4, centre = 8;
}

/// The entries of Source::clock.
namespace clock {
inline constexpr int time = 0, inverse_step = 1;
}

struct Leaf {
  Source source = Source::coordinate;
  int index = 0;
  int site = site::anywhere;
  int axis = -1;  ///< Of a derivative.

  [[nodiscard]] bool is_nodal() const { return source >= Source::field; }
};

/// What an expression depends on.
struct Dependence {
  bool place = false, sample = false, control = false;
  std::uint32_t unknowns = 0, tests = 0;  ///< A bit for each component.
  int degree = 0;  ///< As a polynomial in unknowns and control. 2 stands for anything above 1.
  int depth = 0;
};

struct Node {
  Op op = Op::constant;
  std::array<Ref, 3> arguments{-1, -1, -1};
  double value = 0;
  Leaf leaf{};
  Dependence on{};
};

/// Expressions as a graph in which equal ones are the same node, and constants are folded.
class Graph {
 public:
  static constexpr Ref zero = 0, one = 1;
  static constexpr int most_depth = 4000;
  static constexpr std::size_t most_nodes = 4'000'000;

  Graph() { constant(0), constant(1); }

  /// A copy, since the graph may grow while it is in use.
  Node operator[](Ref ref) const { return nodes_[ref]; }

  Ref constant(double value) {
    require(!std::isnan(value), "weak form: a number in it is NaN");
    return intern({.value = value + 0.0});
  }

  Ref leaf(Leaf leaf) {
    const Source source = leaf.source;
    const bool control = source == Source::control || source == Source::rate;
    // Like the control, it changes while the sample stays.
    const bool is_time = source == Source::clock && leaf.index == clock::time;
    const auto bit_if = [&](Source wanted) { return source == wanted ? 1U << leaf.index : 0; };
    return intern({.op = Op::leaf,
                   .leaf = leaf,
                   .on = {source < Source::parameter || source > Source::weight,
                          source >= Source::parameter, control || is_time, bit_if(Source::unknown),
                          bit_if(Source::test), control || source == Source::unknown ? 1 : 0}});
  }

  Ref add(Ref a, Ref b) { return make(Op::add, a, b); }
  Ref subtract(Ref a, Ref b) { return make(Op::subtract, a, b); }
  Ref times(Ref a, Ref b) { return make(Op::multiply, a, b); }
  Ref over(Ref a, Ref b) { return make(Op::divide, a, b); }
  Ref scaled(double factor, Ref a) { return times(constant(factor), a); }

  [[gnu::noinline]] Ref make(Op op, Ref a, Ref b = -1, Ref c = -1) {
    if ((op == Op::add || op == Op::multiply) && a > b) std::swap(a, b);
    if (op == Op::add && a == zero) return b;
    if (op == Op::subtract && (b == zero || a == b)) return a == b ? zero : a;
    if (op == Op::multiply && a <= one) return a == zero ? zero : b;
    if (op == Op::divide && (a == zero || b == one)) return a;
    if (op == Op::power && b <= one) return b == zero ? one : a;
    if (op == Op::choose && (b == c || is_constant(a))) return a == zero ? c : b;
    if (op < Op::add && !nodes_[a].on.place) return op == Op::nodal_slope ? zero : a;

    Node node{op, {a, b, c}};
    std::array<double, 3> values{};
    bool folds = true;
    int degrees = 0;
    for (int k = 0; k < 3 && node.arguments[k] >= 0; ++k) {
      const Node& argument = nodes_[node.arguments[k]];
      const Dependence &sum = node.on, &own = argument.on;
      node.on = {sum.place || own.place,
                 sum.sample || own.sample,
                 sum.control || own.control,
                 sum.unknowns | own.unknowns,
                 sum.tests | own.tests,
                 std::max(sum.degree, own.degree),
                 std::max(sum.depth, own.depth + 1)};
      degrees += own.degree;
      values[k] = argument.value;
      folds = folds && argument.op == Op::constant;
    }
    if (folds) {
      compute<1>(op, &node.value, &values[0], &values[1], &values[2]);
      // It may stand in a branch that is never taken.
      if (!std::isnan(node.value)) return constant(node.value);
      node.value = 0;
    }
    const bool keeps_degree = op <= Op::subtract ||
                              (op == Op::divide && nodes_[b].on.degree == 0) ||
                              (op == Op::choose && nodes_[a].on.degree == 0);
    if (!keeps_degree) node.on.degree = std::min(op == Op::multiply ? degrees : 2 * degrees, 2);
    require(node.on.depth <= most_depth, "weak form: it is nested deeper than the limit of {}",
            most_depth);
    return intern(node);
  }

  [[nodiscard]] bool is_constant(Ref ref) const { return nodes_[ref].op == Op::constant; }

  /// These and all that they are made of, in order.
  [[nodiscard]] std::vector<Ref> reached_from(const std::vector<Ref>& roots) const {
    std::vector<bool> reached(nodes_.size());
    for (const Ref root : roots) reached[root] = true;
    std::vector<Ref> found;
    for (auto ref = static_cast<Ref>(nodes_.size()) - 1; ref >= 0; --ref) {
      if (!reached[ref]) continue;
      found.push_back(ref);
      for (const Ref argument : nodes_[ref].arguments) {
        if (argument >= 0) reached[argument] = true;
      }
    }
    return {found.rbegin(), found.rend()};
  }

 private:
  [[gnu::noinline]] Ref intern(const Node& node) {
    const auto [a, b, c] = node.arguments;
    const Leaf& leaf = node.leaf;
    const std::array<std::int64_t, 4> key =
        node.op == Op::leaf
            ? std::array<std::int64_t, 4>{-1 - static_cast<int>(leaf.source), leaf.index, leaf.site,
                                          leaf.axis}
            : std::array<std::int64_t, 4>{static_cast<int>(node.op), a, b,
                                          a < 0 ? __builtin_bit_cast(std::int64_t, node.value) : c};
    const auto [found, is_new] = known_.emplace(key, static_cast<Ref>(nodes_.size()));
    if (is_new) nodes_.push_back(node);
    require(nodes_.size() <= most_nodes,
            "weak form: with its derivatives it exceeds the limit of {} operations", most_nodes);
    return found->second;
  }

  std::vector<Node> nodes_;
  std::map<std::array<std::int64_t, 4>, Ref> known_;
};

/// Maps expressions to others, each once. A rule treats what is not arithmetic.
class Transform {
 public:
  using Rule = std::function<Ref(const Node&)>;

  /// Puts what the rule gives in the place of each leaf.
  static Transform substitution(Graph& graph, Rule rule) { return {graph, std::move(rule), false}; }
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
    const bool is_flat = differentiates_ && node.op == Op::less;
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
        return g.make(Op::choose, a, db, dc);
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
      default:
        return g.scaled(2 * std::numbers::inv_sqrtpi, g.make(Op::exp, g.scaled(-1, g.times(a, a))));
    }
  }

  Graph& graph_;
  Rule rule_;
  bool differentiates_;
  std::vector<Ref> done_;
};

}  // namespace mlsgd::detail::forms
