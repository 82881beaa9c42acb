#include "input/decisions.hpp"

#include <mlsgd/io/words.hpp>

namespace mlsgd::program {
namespace {

constexpr std::size_t max_points = 100000;
constexpr std::size_t max_constraints = 1000;
constexpr Allowed probability{"a number between 0 and 1, such as 0.95 for 95%", share.holds};

std::optional<double> own_number(const Entry& entry, const Allowed& allowed) {
  return entry.given() ? std::optional(entry.number(allowed)) : std::nullopt;
}

/// A well's own, which may be "inf" where the others have one.
std::optional<double> own_bound(const Entry& entry, double none) {
  if (!entry.given() || entry.unless(none).given()) return own_number(entry, any_number);
  entry.fill(none < 0 ? "-inf" : "inf");
  return none;
}

bool flag(const Entry& entry) {
  if (!entry.given()) return false;
  const bool set =
      entry.value().is_boolean() ? entry.value().get<bool>() : entry.choice({"false", "true"}) == 1;
  entry.fill(set);
  return set;
}

bool names_file(const Entry& entry) {
  return entry.value().is_string() && !words::to_number(entry.value().get<std::string>());
}

Settings::Output read_output(const std::string& name, const Entry& entry,
                             const DataReader& reader) {
  constexpr std::size_t longest_name = 100;
  const auto is_unsafe = [](char c) {
    return c == '/' || c == '\\' || static_cast<unsigned char>(c) < ' ';
  };
  if (name.empty() || name.size() > longest_name || name[0] == '.' ||
      std::any_of(name.begin(), name.end(), is_unsafe))
    entry.refuse(
        "the name is that of a file too, so it needs 1 to 100 bytes, no slash and no dot in front");
  const std::vector<std::string> kinds = {"at", "average", "max", "min", "flow"};
  const std::size_t kind = entry.only_key(kinds);
  const Entry where = entry[kinds[kind]];
  Settings::Output output{name, static_cast<OutputKind>(kind)};
  if (output.kind == OutputKind::flow) {
    output.part = where.text();
  } else if (output.kind != OutputKind::at) {
    output.region = reader.data(where);
  } else if (names_file(where)) {
    output.file = reader.file(where);
  } else {
    for (const Entry& point : where.list(max_points))
      output.points.push_back(DataReader::point(point));
  }
  output.change = flag(entry["change"]);
  return output;
}

/// The output's own spelling, where only the letter case differs.
std::string output_named(const Entry& entry, const Settings& settings) {
  std::string name = entry.text();
  std::vector<std::string> names, alike;
  for (const Settings::Output& output : settings.outputs) {
    if (output.name == name) return name;
    names.push_back(words::excerpt(output.name));
    if (words::lower_case(output.name) == words::lower_case(words::trimmed(name)))
      alike.push_back(output.name);
  }
  if (alike.size() == 1) return alike[0];
  entry.refuse(fmt::format(
      "unknown output \"{}\"; {}", words::excerpt(name),
      names.empty() ? "the problem has no outputs" : "the outputs are " + words::joined(names)));
}

std::vector<double> limits(const Entry& entry, double none) {
  if (!entry.unless(none).given()) return {none};
  std::vector<double> found;
  // In time there may be a list for each period.
  for (const Entry& row : entry.list(max_points)) {
    if (row.value().is_array() && row.value().size() != entry.value()[0].size())
      entry.expected("a list of equally long lists");
    for (const Entry& limit : row.list(max_points))
      found.push_back(limit.unless(none)
                          .optional([](const Entry& given) { return given.number(any_number); })
                          .value_or(none));
  }
  return found;
}

Settings::Limit read_constraint(const Entry& entry, const DataReader& reader,
                                const Settings& settings) {
  Settings::Limit limit;
  Constraint& stated = limit.constraint;
  const bool on_output = entry.only_key({"output", "sum"}) == 0;
  if (on_output) {
    stated.output = output_named(entry["output"], settings);
  } else if (entry["sum"].value().is_array()) {
    for (const Entry& factor : entry["sum"].list(max_wells))
      stated.sum.values.push_back(factor.number(any_number));
  } else {
    limit.sum = reader.data(entry["sum"]);
  }

  const bool equals = entry["equals"].given();
  if (equals == (entry["lower"].given() || entry["upper"].given()))
    entry.refuse("needs either a lower or an upper limit, or equals");
  stated.lower = limits(entry[equals ? "equals" : "lower"], -unlimited);
  stated.upper = limits(entry[equals ? "equals" : "upper"], unlimited);
  for (const int side : {0, 1}) {
    const Json given = entry[equals ? "equals" : side == 0 ? "lower" : "upper"].value();
    if (given.is_array() && given[0].is_array()) limit.rows[side] = std::ssize(given);
  }
  stated.probability = own_number(entry["probability"], probability);
  stated.cvar = own_number(entry["cvar"], probability);
  stated.each = flag(entry["each"]);
  limit.over_time = flag(entry["over_time"]);
  if (limit.over_time && (on_output || settings.time.is_steady()))
    entry["over_time"].refuse("needs a sum, and time.periods");
  if (!entry["when"].given()) return limit;
  stated.when = static_cast<When>(entry["when"].choice({"always", "ends"}));
  if (!on_output || settings.time.is_steady())
    entry["when"].refuse("needs an output, and time.periods");
  if (equals && stated.when == When::always)
    entry["when"].refuse(
        "an equation can only hold at the ends of periods; give a lower and an upper limit");
  return limit;
}

}  // namespace

void read_wells(const Entry& entry, const DataReader& reader, Settings::Control& control) {
  if (entry.value().is_string()) {
    control.wells_file = reader.file(entry);
    return;
  }
  for (const Entry& well : entry.list(max_wells)) {
    control.wells.push_back(
        {well["name"].otherwise(fmt::format("W{}", control.wells.size() + 1)).text(),
         DataReader::point(well["at"]), own_bound(well["lower"], -unlimited),
         own_bound(well["upper"], unlimited), own_number(well["price"], any_number),
         own_number(well["radius"], not_negative)});
  }
}

void read_decisions(const Entry& root, const DataReader& reader, Settings& settings) {
  const Entry outputs = root["outputs"], objective = root["objective"],
              constraints = root["constraints"];
  if (outputs.given() && !outputs.value().is_object())
    outputs.expected(R"({"NAME": {"at": [[0.5, 0.5]]}})");
  for (const auto& item : outputs.value().items()) {
    if (outputs[item.key()].given())
      settings.outputs.push_back(read_output(item.key(), outputs[item.key()], reader));
  }
  if (objective.given()) {
    const bool least = objective.only_key({"minimize", "maximize"}) == 0;
    (least ? settings.minimize : settings.maximize) =
        output_named(objective[least ? "minimize" : "maximize"], settings);
  }
  if (!constraints.given() || constraints.value() == Json::array()) return;
  for (const Entry& entry : constraints.list(max_constraints))
    settings.constraints.push_back(read_constraint(entry, reader, settings));
}

}  // namespace mlsgd::program
