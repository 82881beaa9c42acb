#pragma once

#include <algorithm>
#include <cmath>
#include <mlsgd/core/errors.hpp>
#include <mlsgd/io/from_chars.hpp>
#include <numeric>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

/// Words and numbers as people type them. Nothing here depends on the locale.
namespace mlsgd::detail {
inline namespace words {

inline bool is_digit(char c) { return c >= '0' && c <= '9'; }
inline bool is_letter(char c) { return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z'); }
inline bool is_word_part(char c) { return is_letter(c) || is_digit(c) || c == '_'; }

inline std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
  return lower;
}

/// The bytes of the blank that `text` starts with, or 0. Documents paste no-break and zero-width
/// spaces.
inline std::size_t leading_blank(std::string_view text) {
  for (const std::string_view blank :
       {" ", "\t", "\n", "\r", "\u00A0", "\u2009", "\u200B", "\u202F", "\u3000", "\uFEFF"}) {
    if (text.starts_with(blank)) return blank.size();
  }
  return 0;
}

inline std::string_view trimmed(std::string_view text) {
  while (const std::size_t blank = leading_blank(text)) text.remove_prefix(blank);
  std::size_t end = 0;
  for (std::size_t at = 0; at < text.size();) {
    const std::size_t blank = leading_blank(text.substr(at));
    at += std::max<std::size_t>(blank, 1);
    if (blank == 0) end = at;
  }
  return text.substr(0, end);
}

/// Removes and returns the characters at the front that satisfy `wanted`.
inline std::string_view take_while(std::string_view& text, bool (*wanted)(char)) {
  const auto count =
      static_cast<std::size_t>(std::find_if_not(text.begin(), text.end(), wanted) - text.begin());
  const std::string_view taken = text.substr(0, count);
  text.remove_prefix(count);
  return taken;
}

inline bool take(std::string_view& text, std::string_view prefix) {
  if (!text.starts_with(prefix)) return false;
  text.remove_prefix(prefix.size());
  return true;
}

/// Removes and returns the finite decimal number at the front, if there is one.
inline std::optional<double> take_number(std::string_view& text) {
  std::string_view rest = text;
  const bool negative = take(rest, "-") || take(rest, "−");
  if (!negative) take(rest, "+");
  if (rest.empty() || !(is_digit(rest[0]) || rest[0] == '.')) return std::nullopt;
  double value = 0;
  const auto [end, error] = from_chars(rest.data(), rest.data() + rest.size(), value);
  if (error != std::errc()) return std::nullopt;
  text = rest.substr(static_cast<std::size_t>(end - rest.data()));
  return negative ? -value : value;
}

/// The number that is all of `text`, blanks aside.
inline std::optional<double> to_number(std::string_view text) {
  text = trimmed(text);
  const std::optional<double> value = take_number(text);
  return text.empty() ? value : std::nullopt;
}

inline bool has_comma_between_digits(std::string_view text) {
  for (std::size_t at = 1; at + 1 < text.size(); ++at) {
    if (text[at] == ',' && is_digit(text[at - 1]) && is_digit(text[at + 1])) return true;
  }
  return false;
}

inline constexpr std::string_view decimal_comma_advice =
    "a decimal comma is not read: write 0.5, not 0,5, and no commas between thousands";

/// A user's text for a message: short, and harmless on a terminal.
inline std::string excerpt(std::string_view text) {
  constexpr std::size_t most = 80;
  std::size_t size = std::min(text.size(), most);
  while (size > 0 && size < text.size() && (text[size] & 0xC0) == 0x80) --size;
  std::string shown(text.substr(0, size));
  for (char& c : shown) c = static_cast<unsigned char>(c) < ' ' || c == '\x7F' ? ' ' : c;
  return size < text.size() ? shown + "..." : shown;
}

inline std::string joined(const std::vector<std::string>& words) {
  std::string text;
  for (const std::string& word : words) text += (text.empty() ? "" : ", ") + word;
  return text;
}

/// Insertions, deletions and replacements that turn one word into the other.
inline std::size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<std::size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), std::size_t{0});
  for (const char letter : a) {
    std::size_t diagonal = row[0]++;
    for (std::size_t j = 1; j < row.size(); ++j) {
      const std::size_t replaced = diagonal + (letter == b[j - 1] ? 0 : 1);
      diagonal = row[j];
      row[j] = std::min({replaced, row[j] + 1, row[j - 1] + 1});
    }
  }
  return row.back();
}

/// The known word that is most like `word`; one that holds it, or that it holds, counts as close.
inline std::string nearest(std::string_view word, const std::vector<std::string>& known) {
  const std::string typed = lower_case(excerpt(word));
  const auto distance = [&](const std::string& other) {
    const std::size_t edits = edit_distance(typed, other);
    const bool nested =
        std::min(typed.size(), other.size()) > 2 &&
        (other.find(typed) != std::string::npos || typed.find(other) != std::string::npos);
    return nested ? std::min<std::size_t>(edits, 2) : edits;
  };
  const auto best = std::min_element(known.begin(), known.end(), [&](const auto& a, const auto& b) {
    return distance(a) < distance(b);
  });
  return best == known.end() ? std::string() : *best;
}

}  // namespace words
}  // namespace mlsgd::detail
