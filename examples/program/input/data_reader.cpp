#include "input/data_reader.hpp"

#include <mlsgd/io/words.hpp>

namespace mlsgd::program {

std::string Data::file_kind() const {
  const auto* path = std::get_if<std::filesystem::path>(&source);
  if (path == nullptr) return "";
  // A file that is given with its order is an array, whatever its name.
  const std::string name = words::lower_case(path->filename().string());
  return order != ArrayOrder::unstated ? ".npy"
                                       : name.substr(std::min(name.rfind('.'), name.size()));
}

std::filesystem::path DataReader::file(const Entry& entry) const {
  std::string name(words::trimmed(entry.text()));
  std::replace(name.begin(), name.end(), '\\', '/');
  std::filesystem::path path = folder_ / name;
  entry.fill(path.string());
  return path;
}

Data DataReader::data(const Entry& entry, const Allowed& allowed) const {
  if (entry.value().is_number()) return {entry.path(), entry.number(allowed)};
  if (entry.value().is_object()) return described(entry, false);
  if (!entry.value().is_string())
    entry.expected("a number, a formula or a .npy, .asc or .csv file");
  const std::string text = entry.value().get<std::string>();
  if (words::to_number(text)) return {entry.path(), entry.number(allowed)};
  const std::string lower = words::lower_case(words::trimmed(text));
  for (const char* kind : {".npy", ".asc", ".csv"}) {
    if (lower.ends_with(kind)) return {entry.path(), file(entry)};
  }
  for (const char* kind : {".tif", ".tiff", ".shp", ".xlsx", ".xls", ".npz", ".txt", ".nc"}) {
    if (lower.ends_with(kind)) entry.expected("a number, a formula, or a .npy, .asc or .csv file");
  }
  entry.fill(text);
  return {entry.path(), text};
}

Data DataReader::conductivity(const Entry& entry) const {
  return entry.value().is_object() ? described(entry, true) : data(entry);
}

Scale DataReader::scale(const Entry& entry) {
  return entry.given() ? static_cast<Scale>(1 + entry.choice({"ln", "log10", "linear"}))
                       : Scale::unstated;
}

Data DataReader::described(const Entry& entry, bool has_scale) const {
  Json plain = Json::object();
  for (const auto& item : entry.value().items())
    plain[words::lower_case(words::trimmed(item.key()))] = item.value();
  const auto has = [&](const char* key) { return plain.count(key); };
  const bool is_file = has("file") > 0;
  const std::size_t details = (is_file ? has("order") : 0) + (has_scale ? has("scale") : 0);
  if (details == 0 || entry.value().size() != 1 + details || has(is_file ? "file" : "value") == 0 ||
      plain.value("value", Json()).is_object())
    entry.expected(
        has_scale
            ? R"(a number, a formula, a file, or one of those with its scale, as in {"file": "k.asc", "scale": "linear"} or {"value": -4, "scale": "log10"})"
            : R"(a number, a formula or a .npy file, or {"file": "data.npy", "order": "msh"})");
  const Entry given = entry.with_value(plain);
  Data found = is_file ? Data{"", file(given["file"])} : data(given["value"]);
  found.key = entry.path();
  found.scale = scale(given["scale"]);
  if (has("order") > 0)
    found.order = given["order"].choice({"vtu", "msh"}) == 0 ? ArrayOrder::vtu : ArrayOrder::msh;
  return found;
}

Data DataReader::bound(const Entry& entry, double none) const {
  if (entry.unless(none).given()) return data(entry);
  entry.fill(nullptr);
  return {entry.path(), none};
}

std::vector<double> DataReader::point(const Entry& entry) {
  std::vector<double> coordinates;
  for (const Entry& coordinate : entry.list(3))
    coordinates.push_back(coordinate.number(any_number));
  return coordinates;
}

}  // namespace mlsgd::program
