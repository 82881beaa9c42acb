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
  if (entry.value().is_object()) return ordered_array(entry);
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

Data DataReader::ordered_array(const Entry& entry) const {
  Json plain = Json::object();
  for (const auto& item : entry.value().items())
    plain[words::lower_case(words::trimmed(item.key()))] = item.value();
  if (entry.value().size() != 2 || !plain.contains("file") || !plain.contains("order"))
    entry.expected(
        R"(a number, a formula or a .npy file, or {"file": "data.npy", "order": "msh"})");
  const Entry array = entry.with_value(plain);
  return {entry.path(), file(array["file"]),
          array["order"].choice({"vtu", "msh"}) == 0 ? ArrayOrder::vtu : ArrayOrder::msh};
}

Data DataReader::bound(const Entry& entry, double none) const {
  const std::string text =
      entry.value().is_string() ? words::lower_case(entry.value().get<std::string>()) : "";
  const std::string sign = none < 0 ? "-" : "";
  if (entry.given() && text != sign + "inf" && text != sign + "infinity") return data(entry);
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
