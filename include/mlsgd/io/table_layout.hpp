#pragma once

// Finds a table's header, separator and cells in its text.

#include <mlsgd/core/types.hpp>
#include <mlsgd/io/csv_text.hpp>
#include <mlsgd/io/no_data.hpp>
#include <mlsgd/io/table_numbers.hpp>

namespace mlsgd::detail {

inline constexpr std::size_t max_table_columns = 4096;
inline constexpr std::size_t max_table_rows = std::size_t{1} << 20;

/// A row without the empty cells at its end.
struct Record {
  Index line = 0;
  std::vector<std::string> cells{};
  bool is_quoted = false;  ///< Whether the first cell that is not empty is.

  [[nodiscard]] std::string_view first() const {
    const auto found = std::ranges::find_if(cells, [](const auto& cell) { return !cell.empty(); });
    return found == cells.end() ? std::string_view() : *found;
  }
};

/// Cuts text into records. The separator ' ' stands for any run of blanks and tabs.
struct RecordReader {
  std::string_view rest;
  char separator = ',';
  Index line = 0;

  /// Unless it is `strict`, it takes one line and refuses nothing.
  Record next(bool strict) {
    const std::string ends = separator == ' ' ? " \t\n" : std::string{separator, '\n'};
    Record record{++line};
    do {
      while (rest.starts_with(' ') || (separator == ' ' && rest.starts_with('\t')))
        rest.remove_prefix(1);
      if (record.first().empty()) record.is_quoted = rest.starts_with('"');
      std::string cell = take_quoted(strict);
      const std::size_t end = std::min(rest.find_first_of(ends), rest.size());
      record.cells.emplace_back(trimmed(cell.append(rest.substr(0, end))));
      rest.remove_prefix(end);
      require(!strict || record.cells.size() <= max_table_columns,
              "line {} has more than the limit of {} cells", line, max_table_columns);
      if (record.cells.size() > max_table_columns) record.cells.pop_back();
    } while (!rest.empty() && !take(rest, "\n") && take(rest, rest.substr(0, 1)));
    while (!record.cells.empty() && record.cells.back().empty()) record.cells.pop_back();
    return record;
  }

 private:
  std::string take_quoted(bool strict) {
    std::string cell;
    for (bool first = true; rest.starts_with('"'); first = false) {
      const std::size_t close = rest.find_first_of(strict ? "\"" : "\"\n", 1);
      const bool is_closed = close != std::string_view::npos && rest[close] == '"';
      require(is_closed || !strict, "line {}: a quotation mark is not closed", line);
      if (!is_closed) break;
      cell.append(first ? "" : "\"").append(rest.substr(1, close - 1));
      rest.remove_prefix(close + 1);
    }
    line += std::count(cell.begin(), cell.end(), '\n');
    return cell;
  }
};

/// The header, and the rows below it with a cell under each title.
class TableLayout {
 public:
  std::vector<std::string> titles;  ///< In lower case, with their units.
  std::vector<std::string> names;   ///< Without what stands in brackets.
  std::vector<Record> rows;
  /// Whether the file's form shows that a point is a decimal one.
  bool implies_points = false;

  /// The header is a row that has the column `key`. One column of numbers needs none.
  TableLayout(std::string_view text, std::string key) : key_(std::move(key)) {
    Header header;
    for (const char separator : separators) {
      if (separator == ' ' && header.titles.size() > 1) break;
      Header found = find_header({text, separator});
      const bool cuts_a_cell = joined(found.titles).find('"') != std::string::npos;
      if (found.titles.size() > header.titles.size() && (!cuts_a_cell || header.titles.empty()))
        header = std::move(found);
    }
    if (header.titles.empty()) header = lone_column(text);
    titles = header.titles;
    for (const std::string& title : titles) names.push_back(name_in(title));
    const RecordReader reader = with_fitting_separator(header.below);
    implies_points = (reader.separator == ',' && names.size() > 1) || header.is_comment;
    read_rows(reader);
    require(!rows.empty(), "it has no rows below its header");
    if (reader.separator == ' ' || reader.separator == '\t') drop_row_numbers(header.is_comment);
    for (const Record& row : rows) require_fit(row, reader.separator);
  }

 private:
  static constexpr std::array separators = {',', ';', '\t', '|', ' '};

  struct Header {
    std::vector<std::string> titles{};
    RecordReader below{};
    bool is_comment = false;
  };

  static std::string name_in(std::string_view title) {
    return std::string(trimmed(title.substr(0, title.find_first_of("(["))));
  }

  static bool is_comment(const Record& record) {
    const std::string_view first = record.first();
    // A spreadsheet writes #REF! or #NAME? for a formula that failed.
    const bool is_error = first.starts_with('#') && first.find(' ') == first.npos &&
                          (first.ends_with('!') || first.ends_with('?'));
    return starts_comment(first) && !is_no_data_word(first) && !is_error &&
           (!record.is_quoted || record.cells.size() == 1);
  }

  /// Between blanks, a unit in brackets belongs to the word before it.
  static std::vector<std::string> titles_in(const Record& record, char separator) {
    std::vector<std::string> found;
    const auto is_open = [](const std::string& title) {
      const std::size_t last = title.find_last_of("([])");
      return last != std::string::npos && (title[last] == '(' || title[last] == '[');
    };
    for (std::string_view cell : record.cells) {
      while (found.empty() && (starts_comment(cell) || cell.starts_with('/')))
        cell.remove_prefix(1);
      if (separator != ' ') {
        found.push_back(lower_case(trimmed(cell)));
      } else if (!found.empty() && (cell.find_first_of("([") == 0 || is_open(found.back()))) {
        found.back() += ' ' + lower_case(cell);
      } else if (!cell.empty()) {
        found.push_back(lower_case(cell));
      }
    }
    return found;
  }

  /// Titles and comments may name the key too. So it is the last such row above the numbers, and a
  /// comment only if there is no other.
  [[nodiscard]] Header find_header(RecordReader reader) const {
    constexpr Index most_lines_above = 1000;
    Header header;
    while (!reader.rest.empty() && reader.line < most_lines_above) {
      const Record record = reader.next(false);
      if (!header.titles.empty() && !is_comment(record) &&
          std::ranges::any_of(record.cells, is_number))
        break;
      std::vector<std::string> found = titles_in(record, reader.separator);
      if (std::ranges::count(found, key_, name_in) > 0 &&
          (header.titles.empty() || header.is_comment || !is_comment(record)))
        header = {std::move(found), reader, is_comment(record)};
    }
    return header;
  }

  static Record first_row(RecordReader reader) {
    while (!reader.rest.empty()) {
      Record record = reader.next(false);
      if (!record.cells.empty() && !is_comment(record)) return record;
    }
    return {};
  }

  [[nodiscard]] Header lone_column(std::string_view text) const {
    const Record first = first_row({text});
    require(first.cells.size() == 1 && to_number(first.cells[0]),
            "no row names the column \"{}\"; the table needs a header", key_);
    return {{key_}, {text}};
  }

  /// numpy.savetxt writes its header as it is given, whatever separates the rows.
  [[nodiscard]] RecordReader with_fitting_separator(RecordReader reader) const {
    if (names.size() == 1) reader.separator = ';';  // A comma can then only be a number's.
    if (names.size() == 1 || first_row(reader).cells.size() != 1) return reader;
    for (const char separator : separators) {
      const RecordReader other{reader.rest, separator, reader.line};
      if (first_row(other).cells.size() == names.size()) return other;
    }
    return reader;
  }

  /// A whole row whose first cell could be a name, such as #3, as well as one that is struck out.
  [[nodiscard]] bool is_doubtful(const Record& record) const {
    const std::string_view first = record.first();
    const auto key = static_cast<std::size_t>(std::ranges::find(names, key_) - names.begin());
    const bool is_marked = first.size() > 1 && !is_no_data_word(first) &&
                           ((first[0] == '#' && is_digit(first[1])) || first[0] == '*');
    return is_marked && !record.is_quoted && key > 0 && key < record.cells.size() &&
           is_number(record.cells[key]);
  }

  void read_rows(RecordReader reader) {
    std::optional<Record> doubtful;
    bool has_plain = false;
    while (!reader.rest.empty()) {
      RecordReader ahead = reader;
      const Record line = ahead.next(false);
      const bool may_be_row = is_doubtful(line);
      if (line.cells.empty() || (is_comment(line) && !may_be_row)) {
        reader = ahead;
        continue;
      }
      require(rows.size() < max_table_rows, "it has more than the limit of {} rows",
              max_table_rows);
      cut_comment(rows.emplace_back(reader.next(true)).cells);
      if (may_be_row && !doubtful) doubtful = line;
      has_plain = has_plain || !may_be_row;
    }
    if (!doubtful || !has_plain) return;
    fail(
        "line {}: \"{}\" could be a name or a row that is commented out. Put the name in quotation "
        "marks, or \"# \" before the row",
        doubtful->line, excerpt(doubtful->first()));
  }

  /// One at the end of a row follows a number, or stands where no name can.
  void cut_comment(std::vector<std::string>& cells) const {
    for (std::size_t k = 0; k < cells.size(); ++k) {
      const std::size_t mark = cells[k].find('#');
      if (mark == std::string::npos) continue;
      const std::string before(trimmed(std::string_view(cells[k]).substr(0, mark)));
      const bool is_text = k < names.size() && (names[k] == "name" || names[k] == "id");
      const bool is_alone = cells[k] == "#" || cells[k].starts_with("# ");
      if (mark == 0 ? k >= names.size() || (k > 0 && is_alone && !is_text)
                    : !is_text && is_number(before)) {
        cells[k] = before;
        return cells.resize(mark == 0 ? k : k + 1);
      }
    }
  }

  /// R gives its rows' numbers no title, and "#" may be the title of such numbers.
  void drop_row_numbers(bool is_comment) {
    const double first = to_number(rows[0].first()).value_or(-1);
    for (const Record& row : rows) {
      if (!(is_comment || row.is_quoted) || row.cells.size() != names.size() + 1 ||
          (first != 0 && first != 1) ||
          to_number(row.cells[0]) != first + static_cast<double>(&row - rows.data()))
        return;
    }
    for (Record& row : rows) row.cells.erase(row.cells.begin());
  }

  /// Blanks do not show which cell is empty, unless the row ends with its place.
  void require_fit(const Record& row, char separator) const {
    const std::size_t count = row.cells.size();
    require(count <= names.size(), "line {} has {} cells, but the header has {}{}", row.line, count,
            names.size(), separator == ',' ? "; is a comma in a number or a name not quoted?" : "");
    const auto is_axis = [](const std::string& name) {
      return name == "x" || name == "y" || name == "z";
    };
    require(separator != ' ' || count == names.size() || (count > 0 && is_axis(names[count - 1])),
            "line {} has {} cells, but the header has {}, and blanks do not show which is empty; "
            "write NA there, or separate the cells by commas",
            row.line, count, names.size());
  }

  std::string key_;
};

}  // namespace mlsgd::detail
