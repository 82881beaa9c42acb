#pragma once

// What a CSV file must look like, so that text in it stays text.

#include <algorithm>
#include <string>
#include <string_view>

namespace mlsgd::detail {

inline bool starts_formula(std::string_view cell) { return cell.find_first_of("=+-@\t\r") == 0; }

inline bool starts_comment(std::string_view cell) {
  return cell.find_first_of("#%!;") == 0 || cell.starts_with("//");
}

/// A cell for a file with commas. No spreadsheet takes it for a formula, nor a Table for a comment.
inline std::string csv_text(std::string_view text) {
  std::string cell = starts_formula(text) ? "'" : "";
  for (const char c : text) cell.append(c == '"' ? 2 : 1, c);
  const bool is_plain = text.find_first_of(",;\"\n\r\t#*") == text.npos && !starts_comment(text);
  return is_plain ? cell : '"' + cell + '"';
}

/// Spreadsheets read UTF-8 only after a byte-order mark, and plain text needs none.
inline std::string marked_if_needed(const std::string& csv) {
  return std::any_of(csv.begin(), csv.end(), [](char c) { return (c & 0x80) != 0; })
             ? "\xEF\xBB\xBF" + csv
             : csv;
}

}  // namespace mlsgd::detail
