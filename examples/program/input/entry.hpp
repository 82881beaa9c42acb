#pragma once

#include <mlsgd/core/types.hpp>
#include <mlsgd/io/json.hpp>

#include "private_names.hpp"

namespace mlsgd::program {

/// What a number must satisfy, and how a message words that.
struct Allowed {
  std::string_view words;
  bool (*holds)(double);
};

inline constexpr Allowed any_number{"a number", [](double) { return true; }};
inline constexpr Allowed positive{"a positive number", [](double v) { return v > 0; }};
inline constexpr Allowed not_negative{"a number that is not negative",
                                      [](double v) { return v >= 0; }};
inline constexpr Allowed share{"a number between 0 and 1, both excluded",
                               [](double v) { return v > 0 && v < 1; }};

/// One place in a problem file. Reading a value checks it, and records it in its plain form in a
/// second document, which so becomes the problem with every default filled in.
class Entry {
 public:
  Entry(const Json& given, Json& filled) : value_(given), filled_(&filled) {}

  [[nodiscard]] const std::string& path() const { return path_; }
  [[nodiscard]] const Json& value() const { return value_; }
  [[nodiscard]] bool given() const { return !value_.is_null(); }

  [[nodiscard]] Entry operator[](const std::string& key) const;
  [[nodiscard]] Entry otherwise(const Json& fallback) const;
  /// Not given, if it spells this infinity.
  [[nodiscard]] Entry unless(double infinity) const;
  [[nodiscard]] Entry with_value(const Json& value) const;
  /// The entries of a list of at most `most`; anything else counts as a list of itself.
  [[nodiscard]] std::vector<Entry> list(std::size_t most) const;

  [[nodiscard]] double number(const Allowed& allowed) const;
  [[nodiscard]] Index count(Index least, Index most) const;
  [[nodiscard]] std::uint64_t bits() const;
  [[nodiscard]] std::string text() const;
  /// The position of the name that is given.
  [[nodiscard]] int choice(const std::vector<std::string>& names) const;
  /// The position of the one of these keys that is given.
  [[nodiscard]] std::size_t only_key(const std::vector<std::string>& keys) const;
  /// A positive number, or text that `parse` turns into one.
  [[nodiscard]] double quantity(double (*parse)(std::string_view)) const;

  /// What `read` gives, or nothing where the value is absent or null.
  template <std::invocable<const Entry&> Read>
  [[nodiscard]] auto optional(Read read) const {
    fill(nullptr);
    return given() ? std::optional(read(*this)) : std::nullopt;
  }

  void fill(const Json& plain) const;
  [[noreturn]] void refuse(std::string_view cause) const;
  /// Refuses the value that is there, or its absence.
  [[noreturn]] void expected(std::string_view what) const;

 private:
  [[nodiscard]] Entry inner(const Json& value, const Json& step, std::string path) const;
  [[nodiscard]] std::optional<double> as_number() const;

  Json value_;
  Json* filled_;
  std::vector<Json> steps_;  ///< The keys and positions that lead here.
  std::string path_;
};

}  // namespace mlsgd::program
