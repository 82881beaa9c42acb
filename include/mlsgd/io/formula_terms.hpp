#pragma once

#include <mlsgd/io/formula_syntax.hpp>
#include <mlsgd/mesh/variation.hpp>

// Takes a formula apart into products of a factor of the moment and a shape of the position.
namespace mlsgd::detail {

struct FormulaTerm {
  Expression factor{"1"};
  Expression shape{"1"};  ///< Where the term is no such product, this depends on the moment too.
};

using FormulaTerms = std::vector<FormulaTerm>;

inline Varies reliance_of(const Expression& expression) {
  Varies all = expression.variable() < 0    ? Varies::never
               : expression.variable() == 0 ? Varies::in_time
                                            : Varies::with_parameters;
  for (const Expression& operand : expression.operands) all = all | reliance_of(operand);
  return all;
}

class FormulaSeparation {
 public:
  static FormulaTerms of(const Expression& expression) {
    return FormulaSeparation().terms(expression);
  }

 private:
  using Found = std::optional<FormulaTerms>;
  /// Each term is a table on every level.
  static constexpr std::size_t most_products = 32;

  static bool has_place(const Expression& e) {
    return e.axis() >= 0 || std::any_of(e.operands.begin(), e.operands.end(), has_place);
  }
  static bool is_fixed(const Expression& e) { return reliance_of(e) == Varies::never; }
  static bool are_products(const FormulaTerms& all) {
    return std::all_of(all.begin(), all.end(),
                       [](const FormulaTerm& term) { return is_fixed(term.shape); });
  }

  static Expression joined(const std::string& sign, const Expression& a, const Expression& b) {
    if (b.head == "1" && (sign == "*" || sign == "/")) return a;
    return a.head == "1" && sign == "*" ? b : Expression{sign, {a, b}};
  }

  static void include(FormulaTerms& sum, const FormulaTerm& term) {
    for (FormulaTerm& other : sum) {
      if (!is_fixed(other.shape) || !is_fixed(term.shape)) continue;
      if (other.factor == term.factor)
        return void(other.shape = joined("+", other.shape, term.shape));
      if (other.shape == term.shape)
        return void(other.factor = joined("+", other.factor, term.factor));
    }
    sum.push_back(term);
  }

  FormulaTerms terms(const Expression& e) {
    constexpr int most_visits = 2000;
    if (is_fixed(e)) return {{{"1"}, e}};
    if (!has_place(e)) return {{e}};
    FormulaTerms whole{{{"1"}, e}};
    if (++visits_ > most_visits) return whole;
    const Found direct = by_operator(e);
    if (direct && (are_products(*direct) || e.head == "+" || e.head == "-")) return *direct;
    const Found split = by_zones(e);
    return split && are_products(*split) ? *split : direct.value_or(whole);
  }

  Found by_operator(const Expression& e) {
    const std::string& head = e.head;
    if (head == "?") return choice(e.operands[0], e.operands[1], e.operands[2]);
    FormulaTerms a = terms(e.operands[0]);
    if (head == "+" || head == "-") {
      if (e.operands[0].head == "0") a.clear();
      for (FormulaTerm term : terms(e.operands[1])) {
        if (head == "-") term.shape = joined("-", {"0"}, term.shape);
        include(a, term);
      }
      return a;
    }
    if (head == "*" || head == "/") return product(head, a, terms(e.operands[1]));
    if ((head == "^" || head == "pow") && e.operands[1].head == "2") return product("*", a, a);
    // Of a product of two negative numbers this gives NaN, and so an error.
    if ((head == "log" || head == "ln" || head == "log10") && a.size() == 1 && are_products(a))
      return FormulaTerms{{{head, {a[0].factor}}}, {{"1"}, {head, {a[0].shape}}}};
    return {};
  }

  static Found product(const std::string& sign, const FormulaTerms& a, const FormulaTerms& b) {
    if ((sign == "/" && b.size() > 1) || a.size() * b.size() > most_products) return {};
    // Multiplying out a term that is no product would only repeat its work.
    if (!(are_products(a) && are_products(b)) && a.size() * b.size() > 1) return {};
    FormulaTerms all;
    for (const FormulaTerm& left : a) {
      for (const FormulaTerm& right : b)
        include(all,
                {joined(sign, left.factor, right.factor), joined(sign, left.shape, right.shape)});
    }
    return all;
  }

  Found choice(const Expression& test, const Expression& then, const Expression& otherwise) {
    if (!is_fixed(test) && has_place(test)) return {};
    FormulaTerms all;
    for (const bool holds : {true, false}) {
      for (FormulaTerm term : terms(holds ? then : otherwise)) {
        if (term.shape.head == "0") continue;
        Expression& part = is_fixed(test) ? term.shape : term.factor;
        part = {"?", {test, holds ? part : Expression{"0"}, holds ? Expression{"0"} : part}};
        include(all, term);
      }
    }
    return all;
  }

  /// A function of zones, such as log(x < 1 ? a : b), is taken in each zone.
  Found by_zones(const Expression& e) {
    const Expression* const test = fixed_test_in(e);
    if (test == nullptr) return {};
    return choice(*test, assuming(e, *test, true), assuming(e, *test, false));
  }

  static const Expression* fixed_test_in(const Expression& e) {
    const bool is_test = e.head.find_first_of("<>=&|") != std::string::npos;
    if (is_test && is_fixed(e) && has_place(e)) return &e;
    for (const Expression& operand : e.operands) {
      if (const Expression* found = fixed_test_in(operand)) return found;
    }
    return nullptr;
  }

  static Expression assuming(const Expression& e, const Expression& test, bool holds) {
    if (e == test) return {holds ? "1" : "0"};
    if (e.head == "?" && e.operands[0] == test)
      return assuming(e.operands[holds ? 1 : 2], test, holds);
    Expression changed{e.head};
    for (const Expression& operand : e.operands)
      changed.operands.push_back(assuming(operand, test, holds));
    return changed;
  }

  int visits_ = 0;
};

}  // namespace mlsgd::detail
