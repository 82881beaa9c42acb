#include "input/keys.hpp"

#include <map>

namespace mlsgd::program {
namespace {

using Names = std::vector<std::string>;

/// The keys of each section. Those of `boundary` are the user's own.
const std::map<std::string, Names>& known_keys() {
  static const std::map<std::string, Names> keys = {
      {"",
       {"domain", "field", "target", "weight", "source", "reaction", "boundary", "control", "risk",
        "method", "solver", "budget", "checkpoint", "parallel", "seed", "format", "$schema"}},
      {"domain", {"box", "cells", "mesh", "refinements"}},
      {"field", {"variance", "smoothness", "correlation_length", "mean"}},
      {"boundary.NAME", {"value", "flux"}},
      {"control",
       {"cost", "lower", "upper", "initial", "kind", "region", "parts", "acts_as", "centres",
        "width"}},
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
      {"nu", "smoothness"}, {"sigma", "variance"},   {"ell", "correlation_length"},
      {"lambda", "cost"},   {"alpha", "cost"},       {"min", "lower"},
      {"max", "upper"},     {"dirichlet", "value"},  {"neumann", "flux"},
      {"seconds", "time"},  {"iterations", "steps"}, {"levels", "refinements"}};
  const auto found = others.find(key);
  return found == others.end() ? key : found->second;
}

[[noreturn]] void refuse_key(const std::string& section, const std::string& path,
                             const std::string& key) {
  const Names& known = known_keys().at(section);
  const std::string meant = usual_meaning(key);
  const std::string near = detail::nearest(meant, known);
  std::string suggestion = below(path, near);
  if (detail::edit_distance(detail::excerpt(meant), near) > 1) {
    for (const auto& [other, names] : known_keys()) {
      if (holds(names, meant)) suggestion = below(other, meant);
    }
  }
  detail::fail("{}: unknown key; did you mean {}? The keys here are {}",
               below(path, detail::excerpt(key)), suggestion, detail::joined(known));
}

std::string plain_key(std::string_view key) { return detail::lower_case(detail::trimmed(key)); }

/// A mesh's own names keep their case, since two may differ in nothing else.
std::string boundary_key(std::string_view name) {
  return plain_key(name) == "default" ? "default" : std::string(name);
}

Json checked_section(const Json& given, const std::string& section, const std::string& path) {
  const bool named_by_user = section == "boundary";
  if (!given.is_object() || !(named_by_user || known_keys().contains(section))) return given;
  Json checked = Json::object();
  for (const auto& item : given.items()) {
    const std::string key = named_by_user ? boundary_key(item.key()) : plain_key(item.key());
    if (!named_by_user && !holds(known_keys().at(section), key)) refuse_key(section, path, key);
    const std::string inner = below(path, detail::excerpt(key));
    detail::require(!checked.contains(key), "{}: duplicate key; keep one of the two", inner);
    checked[key] =
        checked_section(item.value(), below(section, named_by_user ? "NAME" : key), inner);
  }
  return checked;
}

Json setting_value(std::string_view text) {
  text = detail::trimmed(text);
  if (text.starts_with('{') || text.starts_with('[')) return parse_json(text);
  // Strictly, so that nothing in a formula is taken for a comment.
  Json value = Json::parse(text, nullptr, false);
  return value.is_discarded() || value.is_structured() ? Json(decode_text(text)) : value;
}

/// The value below `parent` that `key` names, made where it is missing.
Json& place_for(Json& parent, std::string_view key, bool named_by_user) {
  const std::optional<double> index = detail::to_number(key);
  if (parent.is_array() && index) {
    detail::require(*index >= 0 && *index < static_cast<double>(parent.size()),
                    "the list has {} entries, counted from 0", parent.size());
    return parent[static_cast<std::size_t>(*index)];
  }
  detail::require(!key.empty(), "a key is empty");
  if (!parent.is_object()) parent = Json::object();
  return parent[named_by_user ? boundary_key(key) : plain_key(key)];
}

}  // namespace

Json with_known_keys(const Json& problem) {
  detail::require(problem.is_object(), "a problem is a JSON object, {{ ... }}");
  return checked_section(problem, "", "");
}

void apply_setting(Json& problem, std::string_view setting) try {
  const std::size_t equals = setting.find('=');
  detail::require(equals != std::string_view::npos, "write key.path=VALUE");
  const std::string keys = decode_text(setting.substr(0, equals));
  Json* place = &problem;
  std::string_view rest = keys;
  bool named_by_user = false;
  for (int depth = 0; depth == 0 || detail::take(rest, "."); ++depth) {
    detail::require(depth < 4, "no key lies that deep");
    const std::string_view key = detail::take_while(rest, [](char c) { return c != '.'; });
    place = &place_for(*place, key, named_by_user);
    named_by_user = depth == 0 && plain_key(key) == "boundary";
  }
  *place = setting_value(setting.substr(equals + 1));
  problem = with_known_keys(problem);
} catch (const InvalidInput& error) {
  detail::fail("--set {}: {}", detail::excerpt(setting), error.what());
}

}  // namespace mlsgd::program
