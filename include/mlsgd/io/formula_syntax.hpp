#pragma once

#include <mlsgd/io/words.hpp>
#include <string>
#include <vector>

namespace mlsgd::detail {

/// A number or a name, an operator or a function with its operands, or "?" with three.
struct Expression {
  std::string head;
  std::vector<Expression> operands{};

  bool operator==(const Expression&) const = default;

  /// Of x, y and z; else -1.
  [[nodiscard]] int axis() const {
    return head.size() == 1 && head[0] >= 'x' && head[0] <= 'z' ? head[0] - 'x' : -1;
  }

  /// FormulaCleaner calls the time v0, and the parameters v1 and so on. Else -1.
  [[nodiscard]] int variable() const { return head[0] == 'v' ? std::stoi(head.substr(1)) : -1; }

  [[nodiscard]] std::string text() const {
    if (operands.empty()) return head;
    const bool is_call = is_letter(head[0]);
    std::string all = (is_call ? head : "") + '(' + operands[0].text();
    for (std::size_t k = 1; k < operands.size(); ++k)
      all += (is_call ? "," : k == 2 ? ":" : head) + operands[k].text();
    return all + ')';
  }
};

/// Parses a formula that muparser has accepted.
class FormulaSyntax {
 public:
  static Expression of(std::string_view clean) {
    FormulaSyntax parser(clean);
    Expression whole = parser.choice();
    parser.expect(trimmed(parser.rest_).empty());
    return whole;
  }

 private:
  explicit FormulaSyntax(std::string_view clean) : rest_(clean) {}

  static Expression applied(std::string_view head, Expression a, std::optional<Expression> b = {}) {
    Expression node{std::string(head)};
    node.operands.push_back(std::move(a));
    if (b) node.operands.push_back(std::move(*b));
    return node;
  }

  void expect(bool holds) const {
    require(holds, "it has no bounds from \"{}\" on", excerpt(rest_));
  }

  bool next_is(std::string_view sign) {
    take(rest_, " ");
    return take(rest_, sign);
  }

  Expression choice() {
    Expression condition = binary(0);
    if (!next_is("?")) return condition;
    Expression node = applied("?", std::move(condition), choice());
    expect(next_is(":"));
    node.operands.push_back(choice());
    return node;
  }

  /// Operators of this precedence and higher.
  Expression binary(std::size_t precedence) {
    static const std::vector<std::vector<std::string_view>> signs = {
        {"||"}, {"&&"}, {"<=", ">=", "==", "!=", "<", ">"}, {"+", "-"}, {"*", "/"}};
    if (precedence == signs.size()) return signed_power();
    Expression left = binary(precedence + 1);
    while (true) {
      const auto sign = std::find_if(signs[precedence].begin(), signs[precedence].end(),
                                     [&](std::string_view one) { return next_is(one); });
      if (sign == signs[precedence].end()) return left;
      left = applied(*sign, std::move(left), binary(precedence + 1));
    }
  }

  Expression signed_power() {
    if (next_is("+")) return signed_power();
    if (next_is("-")) return applied("-", {"0"}, signed_power());
    Expression base = atom();
    if (!next_is("^")) return base;
    return applied("^", std::move(base), signed_power());
  }

  Expression atom() {
    take(rest_, " ");
    const std::string_view start = rest_;
    if (take_number(rest_)) return {std::string(start.substr(0, start.size() - rest_.size()))};
    const std::string_view name = take_while(rest_, is_word_part);
    if (!next_is("(")) {
      expect(!name.empty());
      return {std::string(name)};
    }
    Expression found = choice();
    if (!name.empty())
      found =
          applied(name, std::move(found), next_is(",") ? std::optional(choice()) : std::nullopt);
    while (next_is(",")) found = applied(name, std::move(found), choice());
    expect(next_is(")"));
    return found;
  }

  std::string_view rest_;
};

}  // namespace mlsgd::detail
