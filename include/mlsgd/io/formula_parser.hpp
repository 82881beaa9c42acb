#pragma once

#include <array>
#include <mlsgd/io/words.hpp>
#include <utility>

// The grammar of formulas, parsed by precedence climbing.
namespace mlsgd::detail {

inline constexpr std::size_t max_formula_length = 4000;
inline constexpr int max_formula_nesting = 100;
inline constexpr std::string_view product_advice = "a product needs its *, as in 2*x";

/// Gives numbers and words their meaning, and so decides what a value is. Words come in lower case,
/// and an operator is called by its sign.
template <class V>
concept Vocabulary = requires(V words, std::string word, std::vector<typename V::Value> values) {
  values.push_back(words.number(0.0));
  values.push_back(words.name(word));
  values.push_back(words.call(word, values));
};

/// Refuses what could be misread: "0,5", "x = 1", "0 < x < 1" and "2x".
template <Vocabulary Words>
class FormulaParser {
 public:
  using Value = typename Words::Value;

  /// It refers to both.
  FormulaParser(std::string_view text, Words& words) : text_(text), rest_(text), words_(words) {}

  Value whole() {
    require(text_.size() <= max_formula_length, "it is longer than the limit of {} characters",
            max_formula_length);
    advance();
    require(token_.kind != Kind::end, "it is empty");
    Value value = choice();
    require(!is(")"), "an opening parenthesis is missing");
    require(!is(","), "{}", decimal_comma_advice);
    if (token_.kind != Kind::end) refuse("an operator");
    return value;
  }

 private:
  enum class Kind : std::uint8_t { end, number, word, sign };
  enum Precedence : int { none, either, both, comparison, sum, product };

  struct Token {
    Kind kind = Kind::end;
    std::string text{};
    double number = 0;
    std::string_view from{};  ///< The formula from here on.
  };

  [[nodiscard]] bool is(std::string_view sign) const {
    return token_.kind == Kind::sign && token_.text == sign;
  }

  bool accept(std::string_view sign) {
    if (!is(sign)) return false;
    advance();
    return true;
  }

  [[noreturn]] void refuse(std::string_view missing) const {
    fail("{} is missing {}{}", missing,
         token_.kind == Kind::end ? "at its end"
                                  : fmt::format("before \"{}\"", excerpt(token_.from)),
         has_comma_between_digits(text_) ? fmt::format(" ({})", decimal_comma_advice) : "");
  }

  void advance() {
    if (exponent_ != 0)
      return void(token_ = {Kind::number, "", std::exchange(exponent_, 0), rest_});
    while (const std::size_t blank = leading_blank(rest_)) rest_.remove_prefix(blank);
    token_ = {.from = rest_};
    if (rest_.empty()) return;
    if (is_digit(rest_[0]) || rest_[0] == '.') return read_number();
    if (!is_word_part(rest_[0])) return read_sign();
    const std::string word = lower_case(take_while(rest_, is_word_part));
    if ((word == "np" || word == "numpy" || word == "math") && take(rest_, ".")) return advance();
    token_.text = word == "and" ? "&&" : word == "or" ? "||" : word;
    token_.kind = token_.text == word ? Kind::word : Kind::sign;
  }

  void read_number() {
    const std::optional<double> number = take_number(rest_);
    if (!number) fail("\"{}\" is no number in range", excerpt(rest_));
    require(rest_.empty() || !(is_word_part(rest_[0]) || rest_[0] == '('), "{}", product_advice);
    token_.kind = Kind::number;
    token_.number = *number;
    if (rest_.size() > 1 && rest_[0] == ',' && is_digit(rest_[1])) has_decimal_comma_ = true;
  }

  void read_sign() {
    // As typed, and as meant if that differs.
    static constexpr std::array<std::array<std::string_view, 2>, 28> spellings = {
        {{"**", "^"}, {"<="},     {">="},     {"=="},     {"!="},     {"&&"},      {"||"},
         {"<"},       {">"},      {"?"},      {":"},      {"^"},      {"+"},       {"-"},
         {"*"},       {"/"},      {"("},      {")"},      {","},      {"≤", "<="}, {"≥", ">="},
         {"−", "-"},  {"–", "-"}, {"×", "*"}, {"·", "*"}, {"²", "^"}, {"³", "^"},  {"π", "pi"}}};
    for (const auto& [typed, meant] : spellings) {
      if (!take(rest_, typed)) continue;
      token_.kind = typed == "π" ? Kind::word : Kind::sign;
      token_.text = meant.empty() ? typed : meant;
      exponent_ = typed == "²" ? 2 : typed == "³" ? 3 : 0;
      return;
    }
    require(!rest_.starts_with('='), "write == to compare");
    fail("it cannot be read from \"{}\" on", excerpt(rest_));
  }

  [[nodiscard]] Precedence precedence() const {
    if (is("||") || is("&&")) return is("||") ? either : both;
    if (is("+") || is("-")) return sum;
    if (is("*") || is("/")) return product;
    return token_.kind == Kind::sign && token_.text.find_first_of("<>=") != std::string::npos
               ? comparison
               : none;
  }

  Value choice() {
    Value condition = binary(none);
    if (!accept("?")) return condition;
    Value then = choice();
    if (!accept(":")) refuse("the : of a choice");
    return words_.call("?", {condition, then, choice()});
  }

  /// With the operators that bind more tightly than this.
  Value binary(Precedence above) {
    Value left = signed_power();
    for (Precedence own = precedence(); own > above; own = precedence()) {
      const std::string sign = token_.text;
      advance();
      left = words_.call(sign, {left, binary(own)});
      require(own != comparison || precedence() != comparison,
              "comparisons do not chain: write 0 < x && x < 1");
    }
    return left;
  }

  Value signed_power() {
    const bool is_negative = accept("-");
    if (!is_negative) accept("+");
    Value value = operand();
    if (accept("^")) value = words_.call("^", {value, signed_power()});
    return is_negative ? words_.call("*", {words_.number(-1), value}) : value;
  }

  Value operand() {
    if (is("(")) {
      const std::vector<Value> values = list();
      require(values.size() == 1, "only a function takes commas; {}", decimal_comma_advice);
      return values[0];
    }
    if (token_.kind != Kind::number && token_.kind != Kind::word) refuse("a value");
    const Token token = token_;
    advance();
    if (token.kind == Kind::number) return words_.number(token.number);
    if (!is("(")) return words_.name(token.text);
    const std::vector<Value> arguments = list();
    try {
      return words_.call(token.text, arguments);
    } catch (const InvalidInput& error) {
      if (arguments.size() == 1 || !has_comma_between_digits(text_)) throw;
      fail("{} ({})", error.what(), decimal_comma_advice);
    }
  }

  /// Values between parentheses.
  std::vector<Value> list() {
    require(++depth_ <= max_formula_nesting, "it nests deeper than the limit of {}",
            max_formula_nesting);
    const bool had_decimal_comma = std::exchange(has_decimal_comma_, false);
    std::vector<Value> values;
    do {
      advance();
      values.push_back(choice());
    } while (is(","));
    require(token_.kind != Kind::end, "a closing parenthesis is missing");
    if (!is(")")) refuse("an operator");
    // min and max take any number of arguments, so max(x, 0,5) would parse.
    require(values.size() < 3 || !has_decimal_comma_,
            "{}; put a space after a comma between arguments", decimal_comma_advice);
    has_decimal_comma_ = had_decimal_comma;
    --depth_;
    advance();
    return values;
  }

  std::string_view text_, rest_;
  Words& words_;
  Token token_;
  double exponent_ = 0;  ///< Of a superscript, whose ^ is the present token.
  int depth_ = 0;
  bool has_decimal_comma_ = false;  ///< What looks like one, within the present parentheses.
};

}  // namespace mlsgd::detail
