#pragma once

#include <map>
#include <mlsgd/core/types.hpp>
#include <mlsgd/io/decode_text.hpp>
#include <mlsgd/io/no_data.hpp>
#include <mlsgd/io/read_file.hpp>
#include <mlsgd/io/table_numbers.hpp>

namespace mlsgd {

/// A value for each cell of a grid, with x running fastest and y upwards. NaN marks no data.
struct Raster {
  std::array<Index, 2> cells{};
  Point<2> lower{}, spacing{};
  std::vector<double> values{};
  /// A number such as -999 that was taken for no data, although the file does not declare it.
  std::optional<double> stray_mark{};
};

namespace detail {

inline constexpr std::size_t max_raster_bytes = std::size_t{1} << 30;
inline constexpr Index max_raster_cells = Index{1} << 26;

/// Reads an ESRI ASCII grid.
class RasterReader {
 public:
  explicit RasterReader(std::string_view text) : rest_(text) {}

  Raster read() {
    read_header();
    Raster raster;
    const std::array<std::string, 2> counts = {"ncols", "nrows"};
    for (int axis = 0; axis < 2; ++axis) {
      const std::string name(1, "xy"[axis]);
      const double count = entry(counts[axis]);
      require(count >= 1 && count <= max_raster_cells && count == std::floor(count),
              "its {} must be a whole number from 1 to {}, got {}", counts[axis], max_raster_cells,
              count);
      raster.cells[axis] = static_cast<Index>(count);
      const double spacing = raster.spacing[axis] =
          entry(header_.contains("d" + name) ? "d" + name : "cellsize");
      raster.lower[axis] = header_.contains(name + "llcenter")
                               ? entry(name + "llcenter") - spacing / 2
                               : entry(name + "llcorner");
      require(std::isnormal(spacing) && spacing > 0 &&
                  std::isfinite(raster.lower[axis] + count * spacing),
              "its cellsize must be positive, and its extent finite");
    }
    require(raster.cells[0] * raster.cells[1] <= max_raster_cells,
            "it has more than the limit of {} cells", max_raster_cells);
    read_values(raster);
    return raster;
  }

 private:
  std::string_view next_word() {
    while (const std::size_t blank = rest_.starts_with(';') ? 1 : leading_blank(rest_)) {
      line_ += rest_[0] == '\n' ? 1 : 0;
      rest_.remove_prefix(blank);
    }
    std::size_t size = 0;
    while (size < rest_.size() && rest_[size] != ';' &&
           ((rest_[size] > ' ' && rest_[size] < '\x7F') || leading_blank(rest_.substr(size)) == 0))
      ++size;
    return std::exchange(rest_, rest_.substr(size)).substr(0, size);
  }

  /// NaN for no data. Some systems write a decimal comma.
  static std::optional<double> number_in(std::string_view word) {
    if (const std::optional<double> plain = to_number(word)) return plain;
    if (!word.empty() && (is_no_data_word(word) || infinity_in(word))) return NAN;
    std::string text = lower_case(word);
    std::replace(text.begin(), text.end(), ',', '.');
    std::replace(text.begin(), text.end(), 'd', 'e');
    return to_number(text);
  }

  /// Lines above it are a title, and those that begin with # are comments.
  void read_header() {
    static const std::vector<std::string> keys = {
        "ncols",     "nrows",    "xllcorner", "yllcorner", "xllcenter",
        "yllcenter", "cellsize", "dx",        "dy",        "nodata_value"};
    constexpr Index most_lines_above = 100;
    while (line_ < most_lines_above) {
      const auto [before, line] = std::pair(rest_, line_);
      const std::string_view word = next_word();
      std::string key = lower_case(word);
      if (key.ends_with("centre")) key.replace(key.size() - 2, 2, "er");
      if (key == "nodata") key = "nodata_value";
      if (std::find(keys.begin(), keys.end(), key) != keys.end()) {
        const std::string_view given = next_word();
        std::optional<double> value = number_in(given);
        if (key == "nodata_value" && !value) value = NAN, mark_ = given;
        require(value.has_value(), "line {}: its {} must be a number, got \"{}\"", line_, key,
                excerpt(given));
        require(header_.emplace(key, value.value_or(0)).second, "line {}: its {} is given twice",
                line_, key);
      } else if ((!header_.empty() && !word.starts_with('#')) || word.empty()) {
        rest_ = before, line_ = line;
        return;
      } else {
        rest_.remove_prefix(std::min(rest_.find('\n'), rest_.size()));
      }
    }
  }

  [[nodiscard]] double entry(const std::string& key) const {
    require(header_.contains(key), "its header has no {}, so it is no ESRI ASCII raster", key);
    return header_.at(key);
  }

  void read_values(Raster& raster) {
    constexpr double usual_mark = -9999, rounding = 1e-6;
    const bool is_declared = header_.contains("nodata_value");
    const double mark = is_declared ? entry("nodata_value") : usual_mark;
    const auto [columns, rows] = raster.cells;
    std::vector<double>& values = raster.values;
    for (std::string_view word = next_word(); !word.empty() && word != "\x1A"; word = next_word()) {
      const std::optional<double> value =
          word == mark_ ? std::optional<double>(NAN) : number_in(word);
      require(value.has_value(), "line {}: \"{}\" is no number", line_, excerpt(word));
      require(std::ssize(values) < columns * rows, "line {}: it has more than its {} × {} values",
              line_, columns, rows);
      const double given = value.value_or(0);
      values.push_back(
          std::abs(given - mark) <= rounding * std::abs(mark) || is_huge_mark(given) ? NAN : given);
    }
    require(std::ssize(values) == columns * rows, "it is cut short, with {} of its {} × {} values",
            values.size(), columns, rows);
    raster.stray_mark = clear_stray_marks(values, is_declared);
    // The file begins in the north.
    for (Index row = 0; row < rows / 2; ++row)
      std::swap_ranges(values.begin() + row * columns, values.begin() + (row + 1) * columns,
                       values.end() - (row + 1) * columns);
  }

  std::string_view rest_;
  Index line_ = 1;
  std::string_view mark_;  ///< Of no data, if it is a word.
  std::map<std::string, double> header_;
};

}  // namespace detail

/// From the bytes of an ESRI ASCII raster (.asc). Throws InvalidInput with the line.
inline Raster parse_raster(std::string_view bytes) {
  require(!bytes.starts_with("II*") && !bytes.starts_with({"MM\0*", 4}),
          "it is a GeoTIFF; export it as an ASCII grid");
  return detail::RasterReader(decode_text(bytes)).read();
}

/// The Raster in a file.
inline Raster read_raster(const std::filesystem::path& path) {
  return parse_raster(detail::read_file(path, detail::max_raster_bytes));
}

}  // namespace mlsgd
