#pragma once

#include <array>
#include <mlsgd/io/words.hpp>

namespace mlsgd {

namespace detail {

inline constexpr std::size_t max_formula_length = 4000;

inline constexpr std::size_t max_formula_nesting = 100;

inline constexpr std::size_t max_formula_parameters = 256;

}  // namespace detail

/// What a formula may use beside the position.
struct FormulaNames {
  std::vector<std::string> parameters{};  ///< In the order of a Moment's.
  bool time = false;                      ///< Whether there is a `t`.
};

namespace detail {

inline const std::vector<std::string>& formula_names() {
  static const std::vector<std::string> names = {
      "x",    "y",     "z",     "pi",    "e",     "sin",  "cos",   "tan",   "asin",
      "acos", "atan",  "atan2", "sinh",  "cosh",  "tanh", "asinh", "acosh", "atanh",
      "exp",  "log",   "ln",    "log2",  "log10", "sqrt", "pow",   "hypot", "abs",
      "sign", "floor", "ceil",  "round", "mod",   "erf",  "min",   "max"};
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

/// Rewrites a formula in muparser's spelling, and refuses what muparser would silently read as
/// something else: "0,5", "x = 1" and "0 < x < 1".
class FormulaCleaner {
 public:
  FormulaCleaner(std::string_view text, std::string_view axes, const FormulaNames& names = {})
      : rest_(text), axes_(axes), has_time_(names.time) {
    for (const std::string& name : names.parameters) variables_.push_back(lower_case(name));
    require(text.size() <= max_formula_length, "it is longer than the limit of {} characters",
            max_formula_length);
    while (!rest_.empty()) next();
    require(!trimmed(clean_).empty(), "it is empty");
    require(groups_.size() == 1, "a closing parenthesis is missing");
  }

  [[nodiscard]] const std::string& text() const { return clean_; }

 private:
  /// What has been seen within one pair of parentheses.
  struct Group {
    bool compared = false;
    bool comma_between_digits = false;
    int commas = 0;
  };

  void next() {
    if (const std::size_t blank = leading_blank(rest_)) {
      rest_.remove_prefix(blank);
      if (!clean_.ends_with(' ')) clean_ += ' ';
    } else if (is_digit(rest_[0]) || rest_[0] == '.') {
      number();
    } else if (is_word_part(rest_[0])) {
      name();
    } else {
      symbol();
    }
  }

  void number() {
    const std::string_view start = rest_;
    require(take_number(rest_).has_value(), "\"{}\" is no number in range", excerpt(start));
    clean_ += start.substr(0, start.size() - rest_.size());
    if (rest_.size() > 1 && rest_[0] == ',' && is_digit(rest_[1])) {
      groups_.back().comma_between_digits = true;
    }
    require(rest_.empty() || !(is_word_part(rest_[0]) || rest_[0] == '('),
            "a product needs its *, as in 2*x");
  }

  void name() {
    std::string word = lower_case(take_while(rest_, is_word_part));
    if ((word == "np" || word == "numpy" || word == "math") && take(rest_, ".")) return;
    if (word == "and" || word == "or") return separator(word == "and" ? "&&" : "||");
    const auto variable = std::find(variables_.begin(), variables_.end(), word);
    if (variable != variables_.end()) {
      require(word != "t" || has_time_, "there is no t, since the problem has no time.periods");
      clean_ += fmt::format("v{}", variable - variables_.begin());
      return;
    }
    if (word.starts_with("arc")) word.replace(0, 3, "a");
    const std::vector<std::string>& known = formula_names();
    const auto place = std::find(known.begin(), known.end(), word) - known.begin();
    if (place == std::ssize(known)) {
      std::vector<std::string> all(variables_.begin() + 1, variables_.end());
      all.insert(all.end(), known.begin(), known.end());
      fail("\"{}\" is unknown; did you mean \"{}\"?", excerpt(word), nearest(word, all));
    }
    if (place <= 2) {
      const std::size_t axis = axes_.find(word);
      require(axis != std::string_view::npos,
              "there is no {} in a domain of dimension {}, whose axes are {}", word, axes_.size(),
              axes_);
      word = "xyz"[axis];
    }
    clean_ += word;
    // muparser wants a function's parenthesis right behind its name.
    if (trimmed(rest_).starts_with('(')) rest_ = trimmed(rest_);
  }

  void symbol() {
    using Spelling = std::array<std::string_view, 2>;
    for (const auto& [typed, meant] : {Spelling{"<=", "<="},
                                       {">=", ">="},
                                       {"==", "=="},
                                       {"!=", "!="},
                                       {"≤", "<="},
                                       {"≥", ">="},
                                       {"<", "<"},
                                       {">", ">"}}) {
      if (take(rest_, typed)) return comparison(meant);
    }
    for (const std::string_view typed : {"&&", "||", "?", ":"}) {
      if (take(rest_, typed)) return separator(typed);
    }
    for (const auto& [typed, meant] : {Spelling{"**", "^"},
                                       {"^", "^"},
                                       {"+", "+"},
                                       {"-", "-"},
                                       {"*", "*"},
                                       {"/", "/"},
                                       {"−", "-"},
                                       {"–", "-"},
                                       {"×", "*"},
                                       {"·", "*"},
                                       {"²", "^2"},
                                       {"³", "^3"},
                                       {"π", "pi"}}) {
      if (take(rest_, typed)) {
        clean_ += meant;
        return;
      }
    }
    if (take(rest_, "(")) return open();
    if (take(rest_, ")")) return close();
    if (take(rest_, ",")) return comma();
    require(!rest_.starts_with('='), "write == to compare");
    fail("it cannot be read from \"{}\" on", excerpt(rest_));
  }

  void comparison(std::string_view sign) {
    require(!groups_.back().compared, "comparisons do not chain: write 0 < x && x < 1");
    groups_.back().compared = true;
    clean_ += sign;
  }

  void separator(std::string_view sign) {
    groups_.back().compared = false;
    clean_ += sign;
  }

  void open() {
    require(groups_.size() <= max_formula_nesting, "it nests deeper than the limit of {}",
            max_formula_nesting);
    groups_.emplace_back();
    clean_ += '(';
  }

  void close() {
    require(groups_.size() > 1, "an opening parenthesis is missing");
    // min and max take any number of arguments, so max(x, 0,5) would parse.
    require(groups_.back().commas < 2 || !groups_.back().comma_between_digits,
            "{}; put a space after a comma between arguments", decimal_comma_advice);
    groups_.pop_back();
    clean_ += ')';
  }

  void comma() {
    require(groups_.size() > 1, "{}", decimal_comma_advice);
    ++groups_.back().commas;
    separator(",");
  }

  std::string_view rest_;
  std::string_view axes_;
  bool has_time_;
  std::vector<std::string> variables_{"t"};
  std::string clean_;
  std::vector<Group> groups_{1};
};

}  // namespace detail
}  // namespace mlsgd
