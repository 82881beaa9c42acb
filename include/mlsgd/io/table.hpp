#pragma once

#include <mlsgd/core/types.hpp>
#include <mlsgd/io/text_file.hpp>
#include <mlsgd/io/words.hpp>

namespace mlsgd {

inline constexpr std::size_t max_table_bytes = std::size_t{1} << 26;
inline constexpr std::size_t max_table_columns = 4096;
inline constexpr std::size_t max_table_rows = std::size_t{1} << 20;

/// A CSV file as spreadsheets save it: any encoding and separator, a title above the header, empty
/// rows, decimal commas and grouped digits. All methods throw InvalidInput with the line.
class Table {
 public:
  /// The header is the first row that has the column `key`. Names of columns count in lower case,
  /// and without a unit in brackets.
  Table(std::string_view bytes, const std::string& key) {
    require(!bytes.starts_with("PK\x03\x04") && !bytes.starts_with("\xD0\xCF\x11\xE0"),
            "it is a workbook; save the sheet as CSV");
    const std::string text = decode_text(bytes);
    require(text.find('\0') == std::string::npos, "it holds a zero byte, so it is no text");
    std::string_view rest;
    for (const char separator : {',', ';', '\t', '|', ' '}) {
      if (separator == ' ' && !names_.empty()) break;
      find_header(text, separator, key, rest);
    }
    require(!names_.empty(), "no row names the column \"{}\"; the table needs a header", key);
    while (!rest.empty()) {
      Row row{1 + line_};
      row.cells = take_record(rest, separator_, line_, true);
      if (row.cells.empty() || (row.cells.size() == 1 && row.cells[0].starts_with('#'))) continue;
      require(row.cells.size() <= names_.size(), "line {} has {} cells, but the header has {}{}",
              row.line, row.cells.size(), names_.size(),
              separator_ == ',' ? "; is a comma in a number or a name not quoted?" : "");
      require(rows_.size() < max_table_rows, "it has more than the limit of {} rows",
              max_table_rows);
      for (const std::string& cell : row.cells) note_decimal_mark(cell);
      rows_.push_back(std::move(row));
    }
    require(!rows_.empty(), "it has no rows below its header");
  }

  [[nodiscard]] Index rows() const { return std::ssize(rows_); }
  [[nodiscard]] const std::vector<std::string>& columns() const { return names_; }
  [[nodiscard]] bool has(const std::string& column) const {
    return std::count(names_.begin(), names_.end(), column) > 0;
  }

  /// Empty where the cell is, or the column is missing. It undoes what `csv_text` adds.
  [[nodiscard]] std::string text(Index row, const std::string& column) const {
    require(std::count(names_.begin(), names_.end(), column) < 2,
            "two columns have the name \"{}\"", column);
    const auto at =
        static_cast<std::size_t>(std::find(names_.begin(), names_.end(), column) - names_.begin());
    const std::string cell = at < rows_[row].cells.size() ? rows_[row].cells[at] : "";
    return cell.size() > 1 && cell[0] == '\'' && starts_formula(cell[1]) ? cell.substr(1) : cell;
  }

  [[nodiscard]] std::optional<double> optional_number(Index row, const std::string& column) const {
    const std::string cell = text(row, column), lower = words::lower_case(cell);
    if (cell.empty()) return std::nullopt;
    if (lower == "inf" || lower == "-inf") return cell[0] == '-' ? -HUGE_VAL : HUGE_VAL;
    const char own = decimal_mark_of(cell);
    const bool clear =
        own != 0 || decimal_marks_.size() == 1 || cell.find_first_of(".,") == std::string::npos ||
        (decimal_marks_.empty() && separator_ != ';' && cell.find(',') == std::string::npos);
    require(clear,
            "line {}: the {} \"{}\" could have decimals or thousands; write it without a mark "
            "between thousands, or with another count of decimals",
            rows_[row].line, column, words::excerpt(cell));
    const std::optional<double> value =
        plain_number(cell, own != 0                 ? own
                           : decimal_marks_.empty() ? '.'
                                                    : decimal_marks_[0]);
    require(value.has_value(), "line {}: the {} must be a number, got \"{}\"", rows_[row].line,
            column, words::excerpt(cell));
    return value;
  }

  [[nodiscard]] double number(Index row, const std::string& column) const {
    require(has(column), "it has no column \"{}\", only {}", column,
            words::excerpt(words::joined(names_)));
    const std::optional<double> value = optional_number(row, column);
    require(value.has_value(), "line {}: the {} is missing", rows_[row].line, column);
    return value.value_or(0);
  }

  static bool starts_formula(char first) {
    return std::string_view("=+-@\t\r").find(first) != std::string_view::npos;
  }

 private:
  struct Row {
    Index line;
    std::vector<std::string> cells{};
  };

  /// Without the empty cells at its end.
  static std::vector<std::string> take_record(std::string_view& text, char separator, Index& line,
                                              bool strict) {
    const std::string ends{separator, '\n'};
    std::vector<std::string> cells;
    ++line;
    do {
      while (text.starts_with(' ')) text.remove_prefix(1);
      std::string cell;
      for (bool first = true; text.starts_with('"'); first = false) {
        const std::size_t close = text.find('"', 1);
        require(!strict || close != std::string_view::npos,
                "line {}: a quotation mark is not closed", line);
        if (close == std::string_view::npos ||
            (!strict && text.substr(0, close).find('\n') < close))
          break;
        cell.append(first ? "" : "\"").append(text.substr(1, close - 1));
        text.remove_prefix(close + 1);
      }
      line += std::count(cell.begin(), cell.end(), '\n');
      const std::size_t end = std::min(text.find_first_of(ends), text.size());
      cells.emplace_back(words::trimmed(cell.append(text.substr(0, end))));
      text.remove_prefix(end);
      require(!strict || cells.size() <= max_table_columns,
              "line {} has more than the limit of {} cells", line, max_table_columns);
      if (cells.size() > max_table_columns) cells.pop_back();
    } while (words::take(text, {&separator, 1}));
    words::take(text, "\n");
    while (!cells.empty() && cells.back().empty()) cells.pop_back();
    return cells;
  }

  /// Of two separators that give a header, the one with more columns wins.
  void find_header(std::string_view text, char separator, const std::string& key,
                   std::string_view& rest) {
    constexpr Index most_lines_above = 1000;
    for (Index line = 0; !text.empty() && line < most_lines_above;) {
      std::vector<std::string> names = take_record(text, separator, line, false);
      for (std::string& name : names) {
        const std::string_view plain = std::string_view(name).substr(name.starts_with('#') ? 1 : 0);
        name = words::lower_case(words::trimmed(plain.substr(0, plain.find_first_of("(["))));
      }
      if (std::count(names.begin(), names.end(), key) == 0) continue;
      const bool cuts_a_cell = words::joined(names).find('"') != std::string::npos;
      if (names.size() <= names_.size() || (cuts_a_cell && !names_.empty())) return;
      names_ = std::move(names);
      separator_ = separator;
      line_ = line;
      rest = text;
      return;
    }
  }

  /// The mark that can only be a decimal one in this number; 0 if there is none.
  static char decimal_mark_of(const std::string& cell) {
    const bool point = plain_number(cell, '.').has_value(),
               comma = plain_number(cell, ',').has_value();
    return point == comma ? '\0' : point ? '.' : ',';
  }

  void note_decimal_mark(const std::string& cell) {
    const char mark = cell.size() < 40 ? decimal_mark_of(cell) : '\0';
    if (mark != 0 && decimal_marks_.find(mark) == std::string::npos) decimal_marks_ += mark;
  }

  /// Digits may be grouped in threes by the other mark, a blank or an apostrophe.
  static std::optional<double> plain_number(std::string_view cell, char decimal) {
    std::string plain = words::take(cell, "-") || words::take(cell, "−") ? "-" : "";
    if (plain.empty()) words::take(cell, "+");
    const std::string_view leading = words::take_while(cell, words::is_digit);
    plain += leading;
    while (!leading.empty() && leading.size() <= 3 && leading[0] != '0') {
      const std::size_t blank = words::leading_blank(cell);
      cell.remove_prefix(blank);
      if (blank == 0 && !words::take(cell, decimal == '.' ? "," : ".") && !words::take(cell, "'") &&
          !words::take(cell, "’"))
        break;
      const std::string_view group = words::take_while(cell, words::is_digit);
      if (group.size() != 3) return std::nullopt;
      plain += group;
    }
    if (words::take(cell, {&decimal, 1})) plain += '.';
    if (cell.find_first_of(".,") != std::string_view::npos) return std::nullopt;
    return words::to_number(plain.append(cell));
  }

  std::vector<std::string> names_;
  std::vector<Row> rows_;
  char separator_ = ',';
  Index line_ = 0;
  std::string decimal_marks_;
};

/// A cell for a CSV file with commas. No spreadsheet takes it for a formula.
inline std::string csv_text(std::string_view text) {
  std::string cell = !text.empty() && Table::starts_formula(text[0]) ? "'" : "";
  for (const char c : text) cell.append(c == '"' ? 2 : 1, c);
  return text.find_first_of(",;\"\n\r\t") == std::string_view::npos ? cell : '"' + cell + '"';
}

/// Spreadsheets read UTF-8 only after a byte-order mark, and plain text needs none.
inline std::string marked_if_needed(const std::string& csv) {
  return std::any_of(csv.begin(), csv.end(), [](char c) { return (c & 0x80) != 0; })
             ? "\xEF\xBB\xBF" + csv
             : csv;
}

}  // namespace mlsgd
