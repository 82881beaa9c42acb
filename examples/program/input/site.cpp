#include "input/site.hpp"

#include <mlsgd/fields/measurement.hpp>
#include <set>

namespace mlsgd::program {

namespace {

Parameter read_parameter(const std::string& name, const Entry& entry) {
  const std::vector<std::string> kinds = {"normal", "lognormal", "uniform"};
  const std::array<const char*, 3> shapes = {"[mean, deviation]", "[mean of log, deviation of log]",
                                             "[low, high]"};
  const std::size_t kind = entry.only_key(kinds);
  const Entry pair = entry[kinds[kind]];
  if (!pair.value().is_array() || pair.value().size() != 2) pair.expected(shapes[kind]);
  const std::vector<Entry> both = pair.list(2);
  return {std::string(words::trimmed(name)), static_cast<Distribution>(kind),
          both[0].number(any_number), both[1].number(any_number)};
}

void read_time(const Entry& entry, const DataReader& reader, Settings& settings) {
  for (const Entry& duration : entry["periods"].list(Timeline::most_periods))
    settings.time.periods.push_back(duration.number(positive));
  if (entry["steps"].given()) settings.time.steps = entry["steps"].count(1, Timeline::most_steps);
  const Entry initial = entry["initial"].otherwise("steady");
  if (initial.value().is_string() &&
      words::lower_case(words::trimmed(initial.value().get<std::string>())) == "steady")
    return initial.fill("steady");
  settings.initial_state = reader.data(initial);
}

/// Of all texts that are no file's name.
void list_words(const Json& value, std::set<std::string>& found) {
  for (auto inner = value.begin(); value.is_structured() && inner != value.end(); ++inner)
    list_words(*inner, found);
  const std::string text = value.is_string() ? words::lower_case(value.get<std::string>()) : "";
  for (std::string_view rest = text; !rest.empty() && !text.starts_with('/');) {
    found.emplace(words::take_while(rest, words::is_word_part));
    rest.remove_prefix(rest.empty() ? 0 : 1);
  }
}

}  // namespace

std::vector<std::string> idle_keys(const Settings& settings) {
  Json problem = Json::parse(settings.filled);
  for (const char* key : {"constraints", "objective", "control", "method", "risk", "solver"})
    problem.erase(key);
  std::set<std::string> used;
  list_words(problem, used);
  std::vector<std::string> all;
  for (const Parameter& parameter : settings.parameters) {
    if (!used.contains(words::lower_case(parameter.name)))
      all.push_back(
          fmt::format("parameters.{} has no effect, since no formula uses it.", parameter.name));
  }
  bool stores = settings.storage.has_value();
  for (const auto& material : settings.materials) stores = stores || material.second.storage;
  if (stores && settings.time.is_steady())
    all.emplace_back("storage has no effect without time.periods, so the problem is steady.");
  return all;
}

void read_parameters_and_time(const Entry& root, const DataReader& reader, Settings& settings) {
  const Entry parameters = root["parameters"];
  if (parameters.given() && !parameters.value().is_object())
    parameters.expected(R"({"NAME": {"normal": [mean, deviation]}})");
  for (const auto& item : parameters.value().items()) {
    if (parameters[item.key()].given())
      settings.parameters.push_back(read_parameter(item.key(), parameters[item.key()]));
  }
  // So that the samples do not depend on the order of keys, which means nothing in JSON.
  std::sort(settings.parameters.begin(), settings.parameters.end(),
            [](const Parameter& a, const Parameter& b) {
              return words::lower_case(a.name) < words::lower_case(b.name);
            });
  if (root["time"].given()) read_time(root["time"], reader, settings);
  if (root["time"].given() || root["storage"].given())
    settings.storage = reader.data(root["storage"].otherwise(1), not_negative);
}

void read_site_keys(const Entry& entry, const Json& usual, const DataReader& reader,
                    Settings::Field& field) {
  const auto key = [&](const std::string& name) {
    return entry[name].otherwise(usual.value(name, Json()));
  };
  if (key("angle").given()) field.angles = DataReader::point(key("angle"));
  if (field.angles.size() == 2) key("angle").expected("one angle or, in 3D, three");
  if (key("mean_variance").given()) field.mean_variance = key("mean_variance").number(not_negative);
  const Entry measured = entry["measurements"];
  if (measured.value().is_string()) {
    field.measurements_file = Data{measured.path(), reader.file(measured)};
  } else if (measured.value().is_object() && measured["file"].given()) {
    field.measurements_file = reader.conductivity(measured);
  } else if (measured.given() && measured.value() != Json::array()) {
    for (const Entry& one : measured.list(max_measurements)) {
      if (one["file"].given())
        one["file"].refuse("stands for all measurements, not for one of a list");
      const Scale scale = DataReader::scale(one["scale"]);
      field.measurements.push_back(
          {DataReader::point(one["at"]),
           one["value"].number(scale == Scale::linear ? positive : any_number),
           one["error"].otherwise(0).number(not_negative), scale});
    }
  }
}

Settings::Field read_ensemble(const Entry& entry, const DataReader& reader) {
  for (const char* key :
       {"variance", "smoothness", "correlation_length", "angle", "mean_variance", "measurements"}) {
    if (entry[key].given())
      entry[key].refuse(
          "does not go with field.ensemble, which stands for the whole field; keep one of the two");
  }
  Settings::Field field{entry.path()};
  field.ensemble = reader.conductivity(entry["ensemble"]);
  if (field.ensemble->file_kind() != ".npy") entry["ensemble"].expected("a .npy file");
  return field;
}

}  // namespace mlsgd::program
