#pragma once

#include <mlsgd/io/formula_expansion.hpp>
#include <mlsgd/io/formula_syntax.hpp>
#include <mlsgd/mesh/function.hpp>
#include <span>

namespace mlsgd::detail {

/// Bounds a formula over boxes.
class FormulaTree {
 public:
  explicit FormulaTree(const Expression& expression) { root_ = add(expression); }

  template <int Dim>
  [[nodiscard]] Bounded over(const Extent<Dim>& box, std::span<const double> variables = {}) const {
    Names names{{}, variables};
    for (int axis = 0; axis < Dim; ++axis)
      names.axes[axis] = {box.lower[axis], box.upper[axis], false};
    return value(root_, names).bounds;
  }

 private:
  static constexpr int none = -1;

  /// A number, a coordinate, an operation, or with three operands a choice.
  struct Node {
    double number = 0;
    int axis = none, variable = none;
    bounded::Operation operation = nullptr;
    std::array<int, 3> operands = {none, none, none};
    bool is_test = false;  ///< Its operands' detail then only shapes one outline.
    int feature = 0;
    char sign = 0;  ///< The first letter of the operation's name.
  };

  struct Names {
    std::array<Bounded, 3> axes;
    std::span<const double> variables;
  };

  struct Value {
    Bounded bounds;
    Expansion expansion = Expansion::within(bounds);
  };

  [[nodiscard]] Value value(int at, const Names& names) const {
    const std::array<Bounded, 3>& axes = names.axes;
    const Node& node = nodes_[at];
    const auto [a, b, c] = node.operands;
    if (node.axis != none) return {axes[node.axis], Expansion::along(node.axis, axes[node.axis])};
    if (a == none)
      return {
          Bounded::exactly(node.variable != none ? names.variables[node.variable] : node.number)};
    const auto [first, first_expansion] = value(a, names);
    if (c != none && (first.is_true() || first.is_zero()))
      return value(first.is_true() ? b : c, names);
    const auto [second, second_expansion] = b == none ? Value{first} : value(b, names);
    const Bounded third = c == none ? first : value(c, names).bounds;
    Bounded result = c == none ? node.operation(first, second) : second.hull(third).roughened(true);
    const std::optional<Expansion> expansion =
        Expansion::apply(node.sign, first_expansion, second_expansion);
    if (expansion) result = expansion->narrowed(result);
    const std::uint64_t inherited =
        node.is_test ? 0 : first.features | second.features | third.features;
    result.features =
        !result.rough ? 0 : (inherited != 0 ? inherited : std::uint64_t{1} << node.feature);
    return {result, expansion.value_or(Expansion::within(result))};
  }

  int add(const Node& node) {
    constexpr int features = 64;
    nodes_.push_back(node);
    nodes_.back().feature = (node.is_test ? tests_++ : static_cast<int>(nodes_.size())) % features;
    return static_cast<int>(nodes_.size()) - 1;
  }

  int add(const Expression& expression) {
    const std::string& head = expression.head;
    Node node{.number = head == "e"    ? std::numbers::e
                        : head == "pi" ? std::numbers::pi
                                       : to_number(head).value_or(0),
              .axis = expression.axis(),
              .variable = expression.variable()};
    for (std::size_t k = 0; k < expression.operands.size(); ++k)
      node.operands[k] = add(expression.operands[k]);
    if (expression.operands.empty() || head == "?") return add(node);
    node.operation = bounded::operation(head);
    node.is_test = head.find_first_of("<>=&") == 0 || head == "!=";
    node.sign = head.front();
    return add(node);
  }

  std::vector<Node> nodes_;
  int root_ = 0;
  int tests_ = 0;
};

}  // namespace mlsgd::detail
