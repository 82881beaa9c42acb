#include "input/entry.hpp"

#include <mlsgd/io/table_numbers.hpp>

namespace mlsgd::program {

Entry Entry::inner(const Json& value, const Json& step, std::string path) const {
  Entry entry(value, *filled_);
  entry.steps_ = steps_;
  entry.steps_.push_back(step);
  entry.path_ = std::move(path);
  // Programs that write every value as text write null so too.
  if (value.is_string() && words::lower_case(value.get<std::string>()) == "null") {
    entry.value_ = nullptr;
  }
  return entry;
}

Entry Entry::operator[](const std::string& key) const {
  if (given() && !value_.is_object()) expected(fmt::format("an object, {{\"{}\": ...}}", key));
  return inner(value_.contains(key) ? value_.at(key) : Json(), key,
               (path_.empty() ? "" : path_ + ".") + words::excerpt(key));
}

Entry Entry::otherwise(const Json& fallback) const {
  return given() ? *this : with_value(fallback);
}

Entry Entry::unless(double infinity) const {
  if (!value_.is_string() || infinity_in(words::trimmed(value_.get<std::string>())) != infinity)
    return *this;
  return with_value(nullptr);
}

Entry Entry::with_value(const Json& value) const {
  Entry entry = *this;
  entry.value_ = value;
  return entry;
}

std::vector<Entry> Entry::list(std::size_t most) const {
  if (!value_.is_array()) return {*this};
  if (value_.empty() || value_.size() > most) expected(fmt::format("a list of 1 to {}", most));
  std::vector<Entry> entries;
  for (std::size_t i = 0; i < value_.size(); ++i) {
    entries.push_back(inner(value_[i], i, fmt::format("{}[{}]", path_, i)));
  }
  return entries;
}

std::optional<double> Entry::as_number() const {
  if (value_.is_number()) return value_.get<double>();
  return value_.is_string() ? words::to_number(value_.get<std::string>()) : std::nullopt;
}

double Entry::number(const Allowed& allowed) const {
  const std::optional<double> value = as_number();
  if (!value || !allowed.holds(*value)) expected(allowed.words);
  const bool whole = std::abs(*value) < 0x1p53 && *value == std::floor(*value);
  fill(whole ? Json(static_cast<std::int64_t>(*value)) : Json(*value));
  return *value;
}

Index Entry::count(Index least, Index most) const {
  const std::optional<double> value = as_number();
  if (!value || *value != std::floor(*value) || *value < static_cast<double>(least) ||
      *value > static_cast<double>(most)) {
    expected(fmt::format("a whole number from {} to {}", least, most));
  }
  return static_cast<Index>(number(any_number));
}

std::uint64_t Entry::bits() const {
  const Json exact =
      value_.is_string() ? Json::parse(value_.get<std::string>(), nullptr, false) : value_;
  if (exact.is_number_integer()) {
    fill(exact);
    return exact.get<std::uint64_t>();
  }
  const std::optional<double> value = as_number();
  if (!value || std::abs(*value) >= 0x1p53 || *value != std::floor(*value)) {
    expected("a 64-bit integer");
  }
  return static_cast<std::uint64_t>(static_cast<std::int64_t>(number(any_number)));
}

std::string Entry::text() const {
  // A mesh's group may go by its number.
  const bool whole = value_.is_number() && std::fmod(value_.get<double>(), 1) == 0;
  if (!value_.is_string() && !whole) expected("a string");
  std::string text =
      whole ? fmt::format("{:.0f}", value_.get<double>()) : value_.get<std::string>();
  if (text.empty() || text.find('\0') != std::string::npos) expected("a name");
  fill(text);
  return text;
}

int Entry::choice(const std::vector<std::string>& names) const {
  const std::string options = "one of " + words::joined(names);
  if (!value_.is_string()) expected(options);
  std::string name = words::lower_case(words::trimmed(value_.get<std::string>()));
  std::replace(name.begin(), name.end(), '-', '_');
  const auto found = std::find(names.begin(), names.end(), name);
  if (found == names.end()) {
    refuse(fmt::format("\"{}\" is not {}; did you mean {}?", words::excerpt(name), options,
                       words::nearest(name, names)));
  }
  fill(name);
  return static_cast<int>(found - names.begin());
}

std::size_t Entry::only_key(const std::vector<std::string>& keys) const {
  std::vector<std::size_t> found;
  for (std::size_t k = 0; k < keys.size(); ++k) {
    if ((*this)[keys[k]].given()) found.push_back(k);
  }
  if (found.size() != 1) refuse("needs exactly one of the keys " + words::joined(keys));
  return found[0];
}

double Entry::quantity(double (*parse)(std::string_view)) const {
  if (!value_.is_string()) return number(positive);
  double value = 0;
  try {
    value = parse(value_.get<std::string>());
  } catch (const InvalidInput& error) {
    refuse(error.what());
  }
  if (value <= 0) expected("positive");
  fill(value_);
  return value;
}

void Entry::fill(const Json& plain) const {
  Json* place = filled_;
  for (const Json& step : steps_) {
    place =
        step.is_string() ? &(*place)[step.get<std::string>()] : &(*place)[step.get<std::size_t>()];
  }
  *place = plain;
}

void Entry::refuse(std::string_view cause) const { fail("{}: {}", path_, cause); }

void Entry::expected(std::string_view what) const {
  if (!given()) refuse(fmt::format("is missing; it must be {}", what));
  const std::string shown = value_.dump(-1, ' ', false, Json::error_handler_t::replace);
  const bool comma = value_.is_string() && words::has_comma_between_digits(shown);
  refuse(fmt::format("must be {}, got {}{}{}", what, words::excerpt(shown), comma ? "; " : "",
                     comma ? words::decimal_comma_advice : ""));
}

}  // namespace mlsgd::program
