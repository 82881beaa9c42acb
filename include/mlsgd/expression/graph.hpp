#pragma once

#include <map>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/expression/operation.hpp>
#include <vector>

namespace mlsgd::detail::forms {

/// A node of a Graph. Arguments come before what is made of them.
using Ref = std::int32_t;

enum class Source : std::uint8_t {
  // The same for all samples.
  coordinate,
  data,
  integrated,  ///< Narrow data, as one number for a site, or entry `axis` of a tensor.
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
  [[nodiscard]] bool is_time() const { return source == Source::clock && index == clock::time; }
};

/// What an expression depends on.
struct Dependence {
  bool place = false, sample = false, control = false;
  std::uint32_t unknowns = 0, tests = 0;  ///< A bit for each component.
  int degree = 0;  ///< As a polynomial in unknowns and control. 2 stands for anything above 1.
  int depth = 0;
  bool cell = false;         ///< On the cell that holds a point, and not only on the point.
  std::uint32_t slopes = 0;  ///< The unknowns whose gradient it has.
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

  /// Whether 0 × a, 0 / a and a - a are 0, or stay so that they are NaN where a is.
  enum class Folding : std::uint8_t { algebraic, keeps_nan };

  Graph() : Graph(Folding::algebraic) {}
  explicit Graph(Folding folding) : cancels_(folding == Folding::algebraic) {
    constant(0), constant(1);
  }

  /// A copy, since the graph may grow while it is in use.
  Node operator[](Ref ref) const { return nodes_[ref]; }

  Ref constant(double value) {
    require(!std::isnan(value), "weak form: a number in it is NaN");
    return intern({.value = value + 0.0});
  }

  Ref leaf(Leaf leaf) {
    const Source source = leaf.source;
    const bool control = source == Source::control || source == Source::rate;
    const auto bit_if = [&](Source wanted) { return source == wanted ? 1U << leaf.index : 0; };
    // Like the control, the time changes while the sample stays.
    return intern(
        {.op = Op::leaf,
         .leaf = leaf,
         .on = {source < Source::parameter || source > Source::weight, source >= Source::parameter,
                control || leaf.is_time(), bit_if(Source::unknown), bit_if(Source::test),
                control || source == Source::unknown ? 1 : 0, 0,
                source > Source::data && source < Source::parameter,
                leaf.axis >= 0 ? bit_if(Source::unknown) : 0}});
  }

  Ref add(Ref a, Ref b) { return make(Op::add, a, b); }
  Ref subtract(Ref a, Ref b) { return make(Op::subtract, a, b); }
  Ref times(Ref a, Ref b) { return make(Op::multiply, a, b); }
  Ref over(Ref a, Ref b) { return make(Op::divide, a, b); }
  Ref scaled(double factor, Ref a) { return times(constant(factor), a); }

  [[gnu::noinline]] Ref make(Op op, Ref a, Ref b = -1, Ref c = -1) {
    if ((op == Op::add || op == Op::multiply) && a > b) std::swap(a, b);
    if (op == Op::add && a == zero) return b;
    if ((op == Op::subtract && b == zero) || (op == Op::divide && b == one)) return a;
    if (op == Op::multiply && a == one) return b;
    if (cancels_ && (op == Op::multiply || op == Op::divide) && a == zero) return zero;
    if (cancels_ && op == Op::subtract && a == b) return zero;
    if (op == Op::power && b <= one) return b == zero ? one : a;
    if (is_choice(op) && (b == c || is_constant(a))) return a == zero ? c : b;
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
                 std::max(sum.depth, own.depth + 1),
                 sum.cell || own.cell || op < Op::add,
                 sum.slopes | own.slopes};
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
                              (is_choice(op) && nodes_[a].on.degree == 0);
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

  bool cancels_;
  std::vector<Node> nodes_;
  std::map<std::array<std::int64_t, 4>, Ref> known_;
};

}  // namespace mlsgd::detail::forms
