#pragma once

#include <mlsgd/io/formula_expansion.hpp>
#include <mlsgd/mesh/function.hpp>

namespace mlsgd::detail {

/// A formula that muparser has accepted, parsed again to be bounded over boxes.
class FormulaTree {
 public:
  explicit FormulaTree(std::string_view clean) : rest_(clean) {
    root_ = choice();
    expect(trimmed(rest_).empty());
    rest_ = {};
  }

  template <int Dim>
  [[nodiscard]] Bounded over(const Extent<Dim>& box) const {
    std::array<Bounded, 3> axes{};
    for (int axis = 0; axis < Dim; ++axis) axes[axis] = {box.lower[axis], box.upper[axis], false};
    return value(root_, axes).bounds;
  }

 private:
  static constexpr int none = -1;

  /// A number, a coordinate, an operation, or with three operands a choice.
  struct Node {
    double number = 0;
    int axis = none;
    bounded::Operation operation = nullptr;
    std::array<int, 3> operands = {none, none, none};
    bool is_test = false;  ///< Its operands' detail then only shapes one outline.
    int feature = 0;
    char sign = 0;  ///< The first letter of the operation's name.
  };

  struct Value {
    Bounded bounds;
    Expansion expansion = Expansion::within(bounds);
  };

  [[nodiscard]] Value value(int at, const std::array<Bounded, 3>& axes) const {
    const Node& node = nodes_[at];
    const auto [a, b, c] = node.operands;
    if (node.axis != none) return {axes[node.axis], Expansion::along(node.axis, axes[node.axis])};
    if (a == none) return {Bounded::exactly(node.number)};
    const auto [first, first_expansion] = value(a, axes);
    if (c != none && (first.is_true() || first.is_zero()))
      return value(first.is_true() ? b : c, axes);
    const auto [second, second_expansion] = b == none ? Value{first} : value(b, axes);
    const Bounded third = c == none ? first : value(c, axes).bounds;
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

  int apply(std::string_view name, int a, int b) {
    return add({.operation = bounded::operation(name),
                .operands = {a, b, none},
                .is_test = name.find_first_of("<>=&") == 0 || name == "!=",
                .sign = name.front()});
  }

  void expect(bool holds) const {
    require(holds, "it has no bounds from \"{}\" on", excerpt(rest_));
  }

  bool next_is(std::string_view sign) {
    take(rest_, " ");
    return take(rest_, sign);
  }

  int choice() {
    const int condition = binary(0);
    if (!next_is("?")) return condition;
    const int then = choice();
    expect(next_is(":"));
    const int otherwise = choice();
    return add({.operands = {condition, then, otherwise}});
  }

  /// Operators of this precedence and higher.
  int binary(std::size_t precedence) {
    static const std::vector<std::vector<std::string_view>> signs = {
        {"||"}, {"&&"}, {"<=", ">=", "==", "!=", "<", ">"}, {"+", "-"}, {"*", "/"}};
    if (precedence == signs.size()) return signed_power();
    int left = binary(precedence + 1);
    while (true) {
      const auto sign = std::find_if(signs[precedence].begin(), signs[precedence].end(),
                                     [&](std::string_view one) { return next_is(one); });
      if (sign == signs[precedence].end()) return left;
      left = apply(*sign, left, binary(precedence + 1));
    }
  }

  int signed_power() {
    if (next_is("+")) return signed_power();
    if (next_is("-")) {
      const int zero = add({});
      return apply("-", zero, signed_power());
    }
    const int base = atom();
    return next_is("^") ? apply("^", base, signed_power()) : base;
  }

  int atom() {
    take(rest_, " ");
    if (const std::optional<double> number = take_number(rest_)) return add({.number = *number});
    const std::string_view name = take_while(rest_, is_word_part);
    if (name == "pi" || name == "e")
      return add({.number = name == "e" ? std::numbers::e : std::numbers::pi});
    if (name == "x" || name == "y" || name == "z") return add({.axis = name[0] - 'x'});
    expect(next_is("("));
    int found = choice();
    if (!name.empty()) found = apply(name, found, next_is(",") ? choice() : none);
    while (next_is(",")) found = apply(name, found, choice());
    expect(next_is(")"));
    return found;
  }

  std::string_view rest_;
  std::vector<Node> nodes_;
  int root_ = 0;
  int tests_ = 0;
};

}  // namespace mlsgd::detail
