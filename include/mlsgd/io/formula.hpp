#pragma once

// Needs muparser, so the umbrella header leaves it out.
#include <muParser.h>
#include <tbb/enumerable_thread_specific.h>

#include <memory>
#include <mlsgd/io/formula_text.hpp>
#include <mlsgd/io/formula_tree.hpp>
#include <numbers>
#include <span>

namespace mlsgd {
namespace detail {

/// muparser evaluates in place and points at its variables, so each thread has its own.
class FormulaEvaluator {
 public:
  explicit FormulaEvaluator(const std::string& clean) {
    // Its optimiser reorders arithmetic and truncates the operands of && and ||.
    parser_.EnableOptimizer(false);
    for (int axis = 0; axis < 3; ++axis) parser_.DefineVar({"xyz"[axis]}, &x_[axis]);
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

  double operator()(std::span<const double> x) {
    std::copy(x.begin(), x.end(), x_.begin());
    return parser_.Eval();
  }

 private:
  void define(const char* name, double (*function)(double)) { parser_.DefineFun(name, function); }
  void define(const char* name, double (*function)(double, double)) {
    parser_.DefineFun(name, function);
  }

  Point<3> x_{};
  mu::Parser parser_;
};

}  // namespace detail

/// A function of position from text such as "x < 0.5 ? sin(2*pi*y) : 0". Letter case does not
/// matter, and a power is ^ or **. Text that does not parse throws InvalidInput here, not later.
/// `axes` names the coordinates.
template <int Dim>
requires Dimension<Dim> Function<Dim> formula(std::string_view text,
                                              std::string_view axes = "xyz") {
  std::string cause;
  try {
    const std::string clean = detail::FormulaCleaner(text, axes.substr(0, Dim)).text();
    detail::FormulaEvaluator first(clean);
    const double value = first({});
    if (first.constant()) return value;
    const auto each =
        std::make_shared<tbb::enumerable_thread_specific<detail::FormulaEvaluator>>(clean);
    const auto tree = std::make_shared<const detail::FormulaTree>(clean);
    const Function<Dim> function = [each](const Point<Dim>& x) { return each->local()(x); };
    return function.with(
        {.smooth_in = [tree](const Extent<Dim>& box) { return !tree->over(box).rough; },
         .features_in = [tree](const Extent<Dim>& box) { return tree->over(box).features; },
         .axes = std::string(axes)});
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
