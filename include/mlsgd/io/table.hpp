#pragma once

#include <mlsgd/io/decode_text.hpp>
#include <mlsgd/io/read_file.hpp>
#include <mlsgd/io/table_layout.hpp>

namespace mlsgd {

namespace detail {
inline constexpr std::size_t max_table_bytes = std::size_t{1} << 26;
}

/// A table as spreadsheets, R and NumPy save it: see docs/decisions.md. All methods throw
/// InvalidInput with the line.
class Table {
 public:
  /// The header is the row that has the column `key`. Names of columns count in lower case, and
  /// without a unit in brackets.
  Table(std::string_view bytes, const std::string& key) : layout_(text_in(bytes), key) {
    for (const detail::Record& row : layout_.rows) {
      for (std::size_t k = 0; k < row.cells.size(); ++k) {
        if (columns()[k] != "name" && columns()[k] != "id") note_decimal_mark(row.cells[k]);
      }
    }
  }

  [[nodiscard]] Index rows() const { return std::ssize(layout_.rows); }
  [[nodiscard]] Index line(Index row) const { return layout_.rows[row].line; }
  [[nodiscard]] const std::vector<std::string>& columns() const { return layout_.names; }
  [[nodiscard]] bool has(const std::string& column) const {
    return std::ranges::count(columns(), column) > 0;
  }
  /// With what stands in brackets.
  [[nodiscard]] std::string title(const std::string& column) const {
    return has(column) ? layout_.titles[place_of(column)] : "";
  }

  /// Empty where the cell is, or the column is missing. It undoes what `csv_text` adds.
  [[nodiscard]] std::string text(Index row, const std::string& column) const {
    const std::vector<std::string>& cells = layout_.rows[row].cells;
    const std::size_t at = place_of(column);
    const std::string cell = at < cells.size() ? cells[at] : "";
    return cell.starts_with('\'') && detail::starts_formula(cell.substr(1)) ? cell.substr(1) : cell;
  }

  /// None where the cell is empty, or holds a word such as NA.
  [[nodiscard]] std::optional<double> optional_number(Index row, const std::string& column) const {
    const std::string cell = text(row, column);
    if (detail::is_no_data_word(cell)) return std::nullopt;
    if (const std::optional<double> infinity = detail::infinity_in(cell)) return infinity;
    const std::optional<double> by_point = detail::number_with_mark(cell, '.'),
                                by_comma = detail::number_with_mark(cell, ',');
    require(by_point || by_comma, "line {}: the {} must be a number, got \"{}\"", line(row), column,
            detail::excerpt(cell));
    if (!by_point || !by_comma || by_point == by_comma) return by_point ? by_point : by_comma;
    if (decimal_marks_.size() == 1) return decimal_marks_ == "." ? by_point : by_comma;
    require(decimal_marks_.empty() && layout_.implies_points && cell.find(',') == cell.npos,
            "line {}: the {} \"{}\" could have decimals or thousands; write it without a mark "
            "between thousands, or with another count of decimals",
            line(row), column, detail::excerpt(cell));
    return by_point;
  }

  [[nodiscard]] double number(Index row, const std::string& column) const {
    require(has(column), "it has no column \"{}\", only {}", column,
            detail::excerpt(detail::joined(columns())));
    const std::optional<double> value = optional_number(row, column);
    require(value.has_value(), "line {}: the {} is missing", line(row), column);
    return value.value_or(0);
  }

 private:
  static std::string text_in(std::string_view bytes) {
    require(!bytes.starts_with("PK\x03\x04") && !bytes.starts_with("\xD0\xCF\x11\xE0"),
            "it is a workbook; save the sheet as CSV");
    std::string text = decode_text(bytes);
    require(text.find('\0') == std::string::npos, "it holds a zero byte, so it is no text");
    return text;
  }

  [[nodiscard]] std::size_t place_of(const std::string& column) const {
    require(std::ranges::count(columns(), column) < 2, "two columns have the name \"{}\"", column);
    return std::ranges::find(columns(), column) - columns().begin();
  }

  void note_decimal_mark(const std::string& cell) {
    const char mark = cell.size() < 40 ? detail::decimal_mark_of(cell) : '\0';
    if (mark != 0 && decimal_marks_.find(mark) == std::string::npos) decimal_marks_ += mark;
  }

  detail::TableLayout layout_;
  std::string decimal_marks_;
};

/// The Table in a file.
inline Table read_table(const std::filesystem::path& path, const std::string& key = "x") {
  return {detail::read_file(path, detail::max_table_bytes), key};
}

}  // namespace mlsgd
