#pragma once

// Needs muparser, so the umbrella header leaves it out.
#include <muParser.h>
#include <tbb/enumerable_thread_specific.h>

#include <memory>
#include <mlsgd/io/formula_terms.hpp>
#include <mlsgd/io/formula_text.hpp>
#include <mlsgd/io/formula_tree.hpp>
#include <numbers>
#include <span>

namespace mlsgd {
namespace detail {

/// muparser evaluates in place and points at its variables, so each thread has its own.
class FormulaEvaluator {
 public:
  FormulaEvaluator(const std::string& clean, std::size_t variables) : variables_(variables) {
    // Its optimiser reorders arithmetic and truncates the operands of && and ||.
    parser_.EnableOptimizer(false);
    for (int axis = 0; axis < 3; ++axis) parser_.DefineVar({"xyz"[axis]}, &x_[axis]);
    for (std::size_t k = 0; k < variables; ++k)
      parser_.DefineVar(fmt::format("v{}", k), &variables_[k]);
    parser_.DefineConst("pi", std::numbers::pi);
    parser_.DefineConst("e", std::numbers::e);
    define("floor", [](double a) { return std::floor(a); });
    define("ceil", [](double a) { return std::ceil(a); });
    define("round", [](double a) { return std::round(a); });
    define("erf", [](double a) { return std::erf(a); });
    define("pow", [](double a, double b) { return std::pow(a, b); });
    define("hypot", [](double a, double b) { return std::hypot(a, b); });
    define("mod", [](double a, double b) { return a - b * std::floor(a / b); });
    parser_.SetExpr(clean);
  }
  FormulaEvaluator(const FormulaEvaluator&) = delete;
  FormulaEvaluator& operator=(const FormulaEvaluator&) = delete;

  [[nodiscard]] bool constant() const { return parser_.GetUsedVar().empty(); }

  double operator()(std::span<const double> x, std::span<const double> variables = {}) {
    std::copy(variables.begin(), variables.end(), variables_.begin());
    std::copy(x.begin(), x.end(), x_.begin());
    return parser_.Eval();
  }

 private:
  void define(const char* name, double (*function)(double)) { parser_.DefineFun(name, function); }
  void define(const char* name, double (*function)(double, double)) {
    parser_.DefineFun(name, function);
  }

  Point<3> x_{};
  std::vector<double> variables_;
  mu::Parser parser_;
};

/// A formula for all threads, whose variables are the time and then the parameters.
class CompiledFormula {
 public:
  CompiledFormula(const std::string& clean, std::size_t variables)
      : variables_(variables), each_(clean, variables), tree_(FormulaSyntax::of(clean)) {
    each_.local()({});
  }

  [[nodiscard]] std::vector<double> variables_at(const Moment& moment) const {
    require(moment.parameters.size() + 1 >= variables_,
            "a formula has {} parameter(s), but was given {}", variables_ - 1,
            moment.parameters.size());
    std::vector<double> all(variables_, moment.time);
    std::copy_n(moment.parameters.begin(), variables_ - 1, all.begin() + 1);
    return all;
  }

  double operator()(const Moment& moment) { return each_.local()({}, variables_at(moment)); }

  template <int Dim>
  static Function<Dim> function(const std::shared_ptr<CompiledFormula>& self,
                                const std::vector<double>& values = {}) {
    if (values.empty() && self->each_.local().constant()) return self->each_.local()({});
    return Function<Dim>(
               [self, values](const Point<Dim>& x) { return self->each_.local()(x, values); })
        .with({.smooth_in =
                   [self, values](const Extent<Dim>& box) {
                     return !self->tree_.over(box, values).rough;
                   },
               .features_in =
                   [self, values](const Extent<Dim>& box) {
                     return self->tree_.over(box, values).features;
                   },
               .is_fleeting = !values.empty()});
  }

 private:
  std::size_t variables_;
  tbb::enumerable_thread_specific<FormulaEvaluator> each_;
  FormulaTree tree_;
};

template <int Dim>
std::vector<VaryingTerm<Dim>> terms_of(const std::string& clean, const Expression& expression,
                                       std::size_t variables) {
  constexpr std::size_t most_terms = 64;
  std::vector<std::array<std::string, 2>> texts;
  FormulaTerms parts = FormulaSeparation::of(expression);
  bool fits = !parts.empty() && parts.size() <= most_terms;
  for (const FormulaTerm& part : parts) {
    texts.push_back({part.factor.text(), part.shape.text()});
    fits = fits && std::max(texts.back()[0].size(), texts.back()[1].size()) <= max_formula_length;
  }
  if (!fits) parts = {{{"1"}, expression}}, texts = {{"1", clean}};

  std::vector<VaryingTerm<Dim>> terms(parts.size());
  for (std::size_t k = 0; k < parts.size(); ++k) {
    const auto factor = std::make_shared<CompiledFormula>(texts[k][0], variables);
    const auto shape = std::make_shared<CompiledFormula>(texts[k][1], variables);
    terms[k].factor = [factor](const Moment& moment) { return (*factor)(moment); };
    terms[k].varies = reliance_of(parts[k].factor) | reliance_of(parts[k].shape);
    if (reliance_of(parts[k].shape) == Varies::never) {
      terms[k].shape = CompiledFormula::function<Dim>(shape);
    } else {
      terms[k].whole = [shape](const Moment& moment) {
        return CompiledFormula::function<Dim>(shape, shape->variables_at(moment));
      };
    }
  }
  return terms;
}

}  // namespace detail

/// A function of position from text such as "x < 0.5 ? sin(2*pi*y) : 0". Letter case does not
/// matter, and a power is ^ or **. Text that does not parse throws InvalidInput here, not later.
/// `axes` names the coordinates. One that uses any of the `names` is `varying`, and `name` is what
/// messages then call it.
template <int Dim>
requires Dimension<Dim> Function<Dim> formula(std::string_view text, std::string_view axes = "xyz",
                                              const FormulaNames& names = {},
                                              const std::string& name = "") {
  detail::validate(names);
  std::string cause;
  try {
    const std::string clean = detail::FormulaCleaner(text, axes.substr(0, Dim), names).text();
    const std::size_t variables = names.parameters.size() + 1;
    detail::FormulaEvaluator first(clean, variables);
    const double value = first({});
    if (first.constant()) return value;
    const detail::Expression expression = detail::FormulaSyntax::of(clean);
    const Function<Dim> function =
        detail::reliance_of(expression) == Varies::never
            ? detail::CompiledFormula::function<Dim>(
                  std::make_shared<detail::CompiledFormula>(clean, 1))
            : varying(
                  detail::terms_of<Dim>(clean, expression, variables),
                  name.empty() ? fmt::format("the formula \"{}\"", detail::excerpt(text)) : name);
    FunctionTraits<Dim> traits = function.traits();
    traits.axes = axes;
    return function.with(std::move(traits));
  } catch (const InvalidInput& error) {
    cause = error.what();
  } catch (const mu::ParserError& error) {
    cause = error.GetMsg();
    if (detail::has_comma_between_digits(text)) {
      cause += fmt::format(" ({})", detail::decimal_comma_advice);
    }
  }
  detail::fail("the formula \"{}\" does not parse: {}", detail::excerpt(text), cause);
}

}  // namespace mlsgd
