#include "input/keys.hpp"

#include <map>

namespace mlsgd::program {
namespace {

using Names = std::vector<std::string>;

/// The keys of each section. Those of the sections that `has_own_names` are the user's own.
const std::map<std::string, Names>& known_keys() {
  static const std::map<std::string, Names> keys = {
      {"", {"domain",   "field",      "target",      "weight",   "source",
            "reaction", "anisotropy", "materials",   "boundary", "control",
            "outputs",  "objective",  "constraints", "risk",     "method",
            "solver",   "budget",     "checkpoint",  "parallel", "seed",
            "format",   "$schema",    "parameters",  "storage",  "time"}},
      {"domain", {"box", "cells", "mesh", "refinements"}},
      {"field",
       {"variance", "smoothness", "correlation_length", "mean", "angle", "mean_variance",
        "measurements", "ensemble"}},
      {"field.measurements[]", {"at", "value", "error", "scale", "file"}},
      {"parameters.NAME", {"normal", "lognormal", "uniform"}},
      {"time", {"periods", "steps", "initial"}},
      {"boundary.NAME", {"value", "flux", "transfer", "ambient"}},
      {"materials.NAME",
       {"region", "field", "source", "reaction", "weight", "anisotropy", "storage"}},
      {"materials.NAME.field",
       {"variance", "smoothness", "correlation_length", "mean", "angle", "mean_variance",
        "measurements"}},
      {"materials.NAME.field.measurements[]", {"at", "value", "error", "scale", "file"}},
      {"control",
       {"cost", "lower", "upper", "initial", "kind", "region", "parts", "acts_as", "centres",
        "width", "wells", "direction", "radius", "price", "sparsity"}},
      {"control.wells[]", {"name", "at", "lower", "upper", "price", "radius"}},
      {"outputs.NAME", {"at", "average", "max", "min", "flow", "change"}},
      {"objective", {"minimize", "maximize"}},
      {"constraints[]",
       {"output", "sum", "lower", "upper", "equals", "probability", "cvar", "each", "over_time",
        "when"}},
      {"risk", {"measure", "weight", "aversion", "level"}},
      {"method", {"name", "batch", "step", "noise"}},
      {"method.step", {"rule", "first", "power"}},
      {"solver", {"tolerance", "criterion", "smoother", "max_iterations"}},
      {"budget", {"time", "memory", "steps", "work", "tolerance"}},
      {"checkpoint", {"interval"}},
      {"parallel", {"ranks_per_sample"}}};
  return keys;
}

std::string below(const std::string& path, const std::string& key) {
  return path.empty() ? key : path + "." + key;
}

bool holds(const Names& names, const std::string& name) {
  return std::find(names.begin(), names.end(), name) != names.end();
}

/// What papers and other tools call a key.
std::string usual_meaning(const std::string& key) {
  static const std::map<std::string, std::string> others = {
      {"nu", "smoothness"},      {"sigma", "variance"},  {"ell", "correlation_length"},
      {"lambda", "cost"},        {"alpha", "cost"},      {"min", "lower"},
      {"max", "upper"},          {"dirichlet", "value"}, {"neumann", "flux"},
      {"robin", "transfer"},     {"seconds", "time"},    {"iterations", "steps"},
      {"levels", "refinements"}, {"capacity", "upper"}};
  const auto found = others.find(key);
  return found == others.end() ? key : found->second;
}

[[noreturn]] void refuse_key(const std::string& section, const std::string& path,
                             const std::string& key) {
  const Names& known = known_keys().at(section);
  const std::string meant = usual_meaning(key);
  const std::string near = words::nearest(meant, known);
  std::string suggestion = below(path, near);
  if (words::edit_distance(words::excerpt(meant), near) > 1) {
    for (const auto& [other, names] : known_keys()) {
      if (holds(names, meant) && !other.starts_with("control.") && other != "time" &&
          !other.starts_with("field.") &&
          other.starts_with("materials") == section.starts_with("materials"))
        suggestion = below(other, meant);
    }
  }
  fail("{}: unknown key; did you mean {}? The keys here are {}", below(path, words::excerpt(key)),
       suggestion, words::joined(known));
}

std::string plain_key(std::string_view key) { return words::lower_case(words::trimmed(key)); }

/// A mesh's own names keep their case, since two may differ in nothing else.
std::string boundary_key(std::string_view name) {
  return plain_key(name) == "default" ? "default" : std::string(name);
}

bool has_own_names(const std::string& section) {
  return section == "boundary" || section == "materials" || section == "outputs" ||
         section == "parameters";
}

Json checked_section(const Json& given, const std::string& section, const std::string& path) {
  if (known_keys().contains(section + "[]")) {
    if (!given.is_array()) return checked_section(given, section + "[]", path);
    Json list = Json::array();
    for (const Json& item : given)
      list.push_back(
          checked_section(item, section + "[]", fmt::format("{}[{}]", path, list.size())));
    return list;
  }
  const bool named_by_user = has_own_names(section);
  if (!given.is_object() || !(named_by_user || known_keys().contains(section))) return given;
  Json checked = Json::object();
  for (const auto& item : given.items()) {
    const std::string key = named_by_user ? boundary_key(item.key()) : plain_key(item.key());
    if (!named_by_user && !holds(known_keys().at(section), key)) refuse_key(section, path, key);
    const std::string inner = below(path, words::excerpt(key));
    require(!checked.contains(key), "{}: duplicate key; keep one of the two", inner);
    checked[key] =
        checked_section(item.value(), below(section, named_by_user ? "NAME" : key), inner);
  }
  return checked;
}

Json setting_value(std::string_view text) {
  text = words::trimmed(text);
  if (text.starts_with('{') || text.starts_with('[')) return parse_json(text);
  // Strictly, so that nothing in a formula is taken for a comment.
  Json value = Json::parse(text, nullptr, false);
  return value.is_discarded() || value.is_structured() ? Json(decode_text(text)) : value;
}

/// Messages write `constraints[0]`, which means `constraints.0`.
std::string with_dots(std::string keys) {
  for (const std::string_view list : {"constraints[", "control.wells[", "field.measurements["}) {
    const std::size_t close = keys.find(']');
    if (keys.starts_with(list) && close != std::string::npos)
      keys.erase(close, 1)[list.size() - 1] = '.';
  }
  return keys;
}

/// The value below `parent` that `key` names, made where it is missing.
Json& place_for(Json& parent, std::string_view key, bool named_by_user) {
  const std::optional<double> index = words::to_number(key);
  if (parent.is_array() && index) {
    require(*index >= 0 && *index < static_cast<double>(parent.size()),
            "the list has {} entries, counted from 0", parent.size());
    return parent[static_cast<std::size_t>(*index)];
  }
  require(!key.empty(), "a key is empty");
  if (!parent.is_object()) parent = Json::object();
  return parent[named_by_user ? boundary_key(key) : plain_key(key)];
}

/// Removes and returns a user's name, which may hold dots: it ends before a key of its section. If
/// none follows, an object is set on the whole name, and anything else on a misspelt key.
std::string_view take_name(std::string_view& keys, const std::string& section, const Json& value) {
  const auto is_key = [&](std::size_t dot) {
    const std::string_view after = keys.substr(dot + 1);
    return holds(known_keys().at(section + ".NAME"), plain_key(after.substr(0, after.find('.'))));
  };
  std::size_t end = keys.find('.');
  while (end != std::string_view::npos && !is_key(end)) end = keys.find('.', end + 1);
  if (end == std::string_view::npos && !value.is_object() && !value.is_null())
    end = keys.rfind('.');
  const std::string_view name = keys.substr(0, end);
  keys.remove_prefix(name.size());
  return name;
}

}  // namespace

Json with_known_keys(const Json& problem) {
  require(problem.is_object(), "a problem is a JSON object, {{ ... }}");
  return checked_section(problem, "", "");
}

void apply_setting(Json& problem, std::string_view setting) try {
  const std::size_t equals = setting.find('=');
  require(equals != std::string_view::npos, "write key.path=VALUE");
  const std::string keys = with_dots(decode_text(setting.substr(0, equals)));
  Json* place = &problem;
  std::string_view rest = keys;
  const Json value = setting_value(setting.substr(equals + 1));
  std::string section;
  for (int depth = 0; depth == 0 || words::take(rest, "."); ++depth) {
    require(depth < 5, "no key lies that deep");
    const bool named_by_user = depth == 1 && has_own_names(section);
    const std::string_view key = named_by_user
                                     ? take_name(rest, section, value)
                                     : words::take_while(rest, [](char c) { return c != '.'; });
    place = &place_for(*place, key, named_by_user);
    section = plain_key(key);
  }
  *place = value;
  problem = with_known_keys(problem);
} catch (const InvalidInput& error) {
  fail("--set {}: {}", words::excerpt(setting), error.what());
}

}  // namespace mlsgd::program
