#pragma once

#include <array>
#include <mlsgd/io/words.hpp>

namespace mlsgd::detail {

inline constexpr std::size_t max_json_bytes = std::size_t{1} << 22;

inline constexpr std::size_t max_json_nesting = 32;

/// Rewrites JSON as people write it into strict JSON with the same lines. It takes comments, code
/// fences, trailing commas, any quotation marks, bare words, Python's None, and numbers such as +1
/// or .5.
class JsonCleaner {
 public:
  explicit JsonCleaner(std::string_view text) : rest_(text) {
    while (skip_blanks_and_comments(), !rest_.empty()) next();
  }

  [[nodiscard]] const std::string& text() const { return clean_; }

 private:
  [[noreturn]] void refuse(std::string_view cause) const {
    fail("line {}: {}", 1 + std::count(clean_.begin(), clean_.end(), '\n'), cause);
  }

  void skip(std::size_t count) {
    const std::string_view skipped = rest_.substr(0, count);
    clean_.append(std::count(skipped.begin(), skipped.end(), '\n'), '\n');
    rest_.remove_prefix(skipped.size());
  }

  void skip_blanks_and_comments() {
    for (;;) {
      if (const std::size_t blank = leading_blank(rest_)) {
        skip(blank);
      } else if (rest_.starts_with("//") || rest_.starts_with('#') || rest_.starts_with("```")) {
        skip(rest_.find('\n'));
      } else if (rest_.starts_with("/*")) {
        const std::size_t end = rest_.find("*/", 2);
        if (end == std::string_view::npos) refuse("a comment is never closed");
        skip(end + 2);
      } else if (rest_ == "\x1A") {  // The end mark of DOS.
        skip(1);
      } else {
        return;
      }
    }
  }

  void next() {
    using Quotes = std::array<std::string_view, 2>;
    for (const auto& [opening, closing] :
         {Quotes{"\"", "\""}, {"'", "'"}, {"“", "”"}, {"”", "”"}, {"„", "“"}, {"‘", "’"}}) {
      if (take(rest_, opening)) return string(closing);
    }
    if (std::string_view("{}[]:,").find(rest_[0]) != std::string_view::npos) return punctuation();
    bare();
  }

  void punctuation() {
    const char sign = rest_[0];
    rest_.remove_prefix(1);
    if (sign == '{' || sign == '[') open_ += sign;
    if (open_.size() > max_json_nesting) {
      refuse(fmt::format("it nests deeper than the limit of {}", max_json_nesting));
    }
    if ((sign == '}' || sign == ']') && !open_.empty()) open_.pop_back();
    clean_ += sign;
    if (sign != ',') return;
    const std::size_t comma = clean_.size() - 1;
    skip_blanks_and_comments();
    if (rest_.empty() || rest_[0] == '}' || rest_[0] == ']') clean_[comma] = ' ';
  }

  void string(std::string_view closing) {
    clean_ += '"';
    while (!take(rest_, closing)) {
      if (rest_.empty() || rest_[0] == '\n') refuse("a string does not end on its line");
      if (take(rest_, "\\'")) {
        clean_ += '\'';
      } else if (take(rest_, "\"")) {
        clean_ += "\\\"";
      } else if (take(rest_, "\t")) {
        clean_ += "\\t";
      } else {
        const std::string_view piece = rest_.substr(0, rest_[0] == '\\' ? 2 : 1);
        clean_ += piece;
        rest_.remove_prefix(piece.size());
      }
    }
    clean_ += '"';
  }

  /// A number, a literal, or a key or word without quotation marks.
  void bare() {
    const std::string_view start = rest_;
    take(rest_, "−");
    take_while(rest_, [](char c) {
      return is_word_part(c) || c == '.' || c == '+' || c == '-' || c == '$';
    });
    const std::string_view word = start.substr(0, start.size() - rest_.size());
    if (word.empty()) {
      refuse(fmt::format("\"{}\" is not JSON; a formula needs quotation marks",
                         excerpt(start.substr(0, start.find('\n')))));
    }
    if (open_.ends_with('{') && has_comma_between_digits(start.substr(word.size() - 1, 3))) {
      refuse(fmt::format("\"{}\": {}", excerpt(start.substr(0, start.find('\n'))),
                         decimal_comma_advice));
    }
    const std::string lower = lower_case(word);
    if (lower == "null" || lower == "none") {
      clean_ += "null";
    } else if (lower == "true" || lower == "false") {
      clean_ += lower;
    } else if (const std::optional<double> number = to_number(word)) {
      clean_ += strict_number(word, *number);
    } else {
      clean_ += fmt::format("\"{}\"", word);
    }
    clean_ += ' ';
  }

  /// Whole numbers keep their digits, since a double cannot hold every seed.
  static std::string strict_number(std::string_view word, double value) {
    if (!take(word, "+") && !take(word, "-")) take(word, "−");
    if (!std::all_of(word.begin(), word.end(), is_digit)) return fmt::format("{:.17e}", value);
    while (word.size() > 1 && word[0] == '0') word.remove_prefix(1);
    return fmt::format("{}{}", value < 0 ? "-" : "", word);
  }

  std::string_view rest_;
  std::string clean_;
  std::string open_;  ///< The brackets that are open.
};

}  // namespace mlsgd::detail
