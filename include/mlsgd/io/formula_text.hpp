#pragma once

#include <mlsgd/expression/graph.hpp>
#include <mlsgd/io/formula_parser.hpp>
#include <numbers>

// What the words of a formula mean.
namespace mlsgd {

/// What a formula may use beside the position.
struct FormulaNames {
  std::vector<std::string> parameters{};  ///< In the order of a Moment's.
  bool time = false;                      ///< Whether there is a `t`.
};

namespace detail {

inline constexpr std::size_t max_formula_parameters = 256;

/// An operator or a function.
struct FormulaFunction {
  static constexpr std::size_t any = 0;

  std::string_view name;
  std::size_t arguments;
  forms::Op op = forms::Op::constant;  ///< Unless it is made of several.
};

inline constexpr auto formula_functions = [] {
  using Op = forms::Op;
  constexpr std::size_t any = FormulaFunction::any;
  // clang-format off
  return std::to_array<FormulaFunction>({
      {"+", 2, Op::add}, {"-", 2, Op::subtract}, {"*", 2, Op::multiply}, {"/", 2, Op::divide},
      {"^", 2, Op::power}, {"<", 2, Op::below}, {"<=", 2, Op::at_most}, {"==", 2, Op::equal},
      {">", 2}, {">=", 2}, {"!=", 2}, {"&&", 2, Op::both}, {"||", 2, Op::either},
      {"?", 3, Op::select}, {"sin", 1, Op::sin}, {"cos", 1, Op::cos}, {"tan", 1, Op::tan},
      {"asin", 1, Op::asin}, {"acos", 1, Op::acos}, {"atan", 1, Op::atan}, {"atan2", 2, Op::atan2},
      {"sinh", 1, Op::sinh}, {"cosh", 1, Op::cosh}, {"tanh", 1, Op::tanh}, {"asinh", 1, Op::asinh},
      {"acosh", 1, Op::acosh}, {"atanh", 1, Op::atanh}, {"exp", 1, Op::exp}, {"log", 1, Op::log},
      {"ln", 1, Op::log}, {"log2", 1, Op::log2}, {"log10", 1, Op::log10}, {"sqrt", 1, Op::sqrt},
      {"pow", 2, Op::power}, {"hypot", 2, Op::hypot}, {"abs", 1, Op::abs}, {"sign", 1},
      {"floor", 1, Op::floor}, {"ceil", 1, Op::ceil}, {"round", 1, Op::round}, {"mod", 2},
      {"erf", 1, Op::erf}, {"min", any, Op::min}, {"max", any, Op::max}});
  // clang-format on
}();

inline std::vector<std::string> formula_names() {
  std::vector<std::string> names = {"x", "y", "z", "pi", "e"};
  for (const FormulaFunction& function : formula_functions) {
    if (is_letter(function.name[0])) names.emplace_back(function.name);
  }
  return names;
}

inline void validate(const FormulaNames& names) {
  require(names.parameters.size() <= max_formula_parameters,
          "parameters: {} exceed the limit of {}", names.parameters.size(), max_formula_parameters);
  std::vector<std::string> taken = formula_names();
  taken.insert(taken.end(), {"t", "and", "or", "np", "numpy", "math", "arcsin", "arccos", "arctan",
                             "inf", "infinity", "null"});
  const std::size_t reserved = taken.size();
  for (const std::string& name : names.parameters) {
    require(
        !name.empty() && !is_digit(name[0]) && std::all_of(name.begin(), name.end(), is_word_part),
        "parameters.{}: a name has only the letters a to z, digits and _, and no digit in front",
        excerpt(name));
    const auto place = static_cast<std::size_t>(
        std::find(taken.begin(), taken.end(), lower_case(name)) - taken.begin());
    require(place == taken.size(),
            "parameters.{}: the name is taken by {}; letter case does not count", name,
            place < reserved ? "a coordinate, the time, a constant or a function"
                             : "another parameter");
    taken.push_back(lower_case(name));
  }
}

/// The Vocabulary of a number that depends on the position, the time and parameters.
class ScalarVocabulary {
  using Op = forms::Op;
  using Source = forms::Source;

 public:
  using Value = forms::Ref;

  /// It refers to the graph and the axes.
  ScalarVocabulary(forms::Graph& graph, std::string_view axes, const FormulaNames& names)
      : graph_(graph), axes_(axes), has_time_(names.time) {
    for (const std::string& name : names.parameters) parameters_.push_back(lower_case(name));
  }

  Value number(double value) { return graph_.constant(value); }

  Value name(const std::string& word) {
    const auto parameter = std::find(parameters_.begin(), parameters_.end(), word);
    if (parameter != parameters_.end())
      return graph_.leaf({Source::parameter, static_cast<int>(parameter - parameters_.begin())});
    if (word == "pi" || word == "e")
      return number(word == "e" ? std::numbers::e : std::numbers::pi);
    if (word == "t") {
      require(has_time_, "there is no t, since the problem has no time.periods");
      return graph_.leaf({Source::clock, forms::clock::time});
    }
    if (word != "x" && word != "y" && word != "z") {
      require(function_called(word) == nullptr, "{} needs its argument in parentheses", word);
      refuse_unknown(word);
    }
    const std::size_t axis = axes_.find(word);
    require(axis != std::string_view::npos,
            "there is no {} in a domain of dimension {}, whose axes are {}", word, axes_.size(),
            axes_);
    return graph_.leaf({Source::coordinate, static_cast<int>(axis)});
  }

  Value call(const std::string& word, std::vector<Value> arguments) {
    const FormulaFunction* const function = function_called(word);
    if (function == nullptr) {
      name(word);
      fail("{} is no function, and {}", word, product_advice);
    }
    if (function->arguments == FormulaFunction::any)
      return std::accumulate(arguments.begin() + 1, arguments.end(), arguments[0],
                             [&](Value a, Value b) { return graph_.make(function->op, a, b); });
    require(arguments.size() == function->arguments, "{} takes {} argument(s), got {}", word,
            function->arguments, arguments.size());
    arguments.resize(3, -1);
    const Value a = arguments[0], b = arguments[1];
    forms::Graph& g = graph_;
    if (function->op != Op::constant) return g.make(function->op, a, b, arguments[2]);
    if (word == ">" || word == ">=") return g.make(word == ">" ? Op::below : Op::at_most, b, a);
    if (word == "!=") return g.subtract(g.one, g.make(Op::equal, a, b));
    if (word == "mod") return g.subtract(a, g.times(b, g.make(Op::floor, g.over(a, b))));
    const Value is_positive = g.make(Op::below, g.zero, a);  // The sign is left.
    return g.subtract(is_positive, g.make(Op::below, a, g.zero));
  }

 private:
  static const FormulaFunction* function_called(std::string word) {
    if (word.starts_with("arc")) word.replace(0, 3, "a");
    for (const FormulaFunction& function : formula_functions) {
      if (function.name == word) return &function;
    }
    return nullptr;
  }

  [[noreturn]] void refuse_unknown(const std::string& word) const {
    std::vector<std::string> all = formula_names();
    all.insert(all.begin(), parameters_.begin(), parameters_.end());
    fail("\"{}\" is unknown; did you mean \"{}\"?", excerpt(word), nearest(word, all));
  }

  forms::Graph& graph_;
  std::string_view axes_;
  bool has_time_;
  std::vector<std::string> parameters_;
};

/// The text as an expression of the graph. Throws InvalidInput with the cause.
inline forms::Ref parse(forms::Graph& graph, std::string_view text, std::string_view axes,
                        const FormulaNames& names = {}) {
  ScalarVocabulary vocabulary(graph, axes, names);
  return FormulaParser<ScalarVocabulary>(text, vocabulary).whole();
}

}  // namespace detail
}  // namespace mlsgd
