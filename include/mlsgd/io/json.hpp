#pragma once

#include <mlsgd/io/decode_text.hpp>
#include <mlsgd/io/json_text.hpp>
#include <mlsgd/io/json_value.hpp>
#include <set>

namespace mlsgd::detail {

inline constexpr std::size_t max_json_keys = 4096;

/// A first pass that builds nothing. It refuses duplicate keys, of which nlohmann_json would keep
/// the last, and words syntax errors by their line.
class JsonChecker final : public Json::json_sax_t {
 public:
  explicit JsonChecker(std::string_view text) : text_(text) {}

  bool start_object(std::size_t) override {
    objects_.emplace_back();
    return true;
  }

  bool key(std::string& name) override {
    require(++keys_ <= max_json_keys, "it has more than the limit of {} keys", max_json_keys);
    objects_.back().last = name;
    if (objects_.back().seen.insert(name).second) return true;
    std::string path;
    for (const Object& object : objects_) path += (path.empty() ? "" : ".") + excerpt(object.last);
    fail("{}: duplicate key; keep one of the two", path);
  }

  bool end_object() override {
    objects_.pop_back();
    return true;
  }

  bool parse_error(std::size_t position, const std::string&,
                   const Json::exception& error) override {
    const std::string_view before = text_.substr(0, position);
    std::string_view cause = error.what();
    const std::size_t dash = cause.find(" - ");
    if (dash != std::string_view::npos) cause.remove_prefix(dash + 3);
    fail("line {}: not valid JSON: {}", 1 + std::count(before.begin(), before.end(), '\n'),
         excerpt(cause));
  }

  bool null() override { return true; }
  bool boolean(bool) override { return true; }
  bool number_integer(Json::number_integer_t) override { return true; }
  bool number_unsigned(Json::number_unsigned_t) override { return true; }
  bool number_float(double, const std::string&) override { return true; }
  bool string(std::string&) override { return true; }
  bool binary(Json::binary_t&) override { return true; }
  bool start_array(std::size_t) override { return true; }
  bool end_array() override { return true; }

 private:
  struct Object {
    std::set<std::string> seen;
    std::string last;
  };

  std::string_view text_;
  std::vector<Object> objects_;
  std::size_t keys_ = 0;
};

/// Reads JSON in any encoding of `decode_text`, with comments, trailing commas and the like. What
/// is ambiguous, a duplicate key or a decimal comma, throws InvalidInput with the cause.
inline Json parse_json(std::string_view bytes) {
  detail::require(bytes.size() <= max_json_bytes, "it is larger than the limit of {} bytes",
                  max_json_bytes);
  const std::string text = decode_text(bytes);
  detail::require(text.find('\0') == std::string::npos, "it is not a text file");
  const std::string clean = detail::JsonCleaner(text).text();
  detail::require(!detail::trimmed(clean).empty(), "it is empty");
  detail::JsonChecker checker(clean);
  Json::sax_parse(clean, static_cast<Json::json_sax_t*>(&checker));
  return Json::parse(clean);
}

}  // namespace mlsgd::detail
