#include <mlsgd/io/json.hpp>

#include "support/catch.hpp"

namespace ml = mlsgd;

TEST_CASE("JSON as people write it gives the clean file's values") {
  const ml::detail::Json clean =
      ml::detail::Json::parse(R"({"a": [0.5, 1, -2], "b": "é // #", "c": null})");
  for (const std::string text : {
           "\xEF\xBB\xBF{\"a\": [0.5, 1, -2],\r\n\"b\": \"é // #\",\r\"c\": null}\r\n",
           "// note\n{\"a\": [0.5, 1, -2,], /* x\n */ \"b\": \"é // #\", \"c\": null, # y\n}",
           "```json\n{\"a\": [0.5, 1, -2], \"b\": \"é // #\", \"c\": null}\n```",
           "{a: [.5, +1., −02], 'b': “é // #”,\u00A0c: None}",
           "{\"a\": [5E-1, 1, -2], \"b\": \"\xE9 // #\", \"c\": NULL}",
       }) {
    CAPTURE(text);
    CHECK(ml::detail::parse_json(text) == clean);
  }
  CHECK(ml::detail::parse_json("18446744073709551615").get<std::uint64_t>() == UINT64_MAX);
}

TEST_CASE("UTF-16 and UTF-32 are read with or without their mark") {
  const std::u32string wide = GENERATE(as<std::u32string>(), U"\uFEFF[\"é😀\"]", U"[\"é😀\"]");
  const std::u16string narrow = wide[0] == '[' ? u"[\"é😀\"]" : u"\uFEFF[\"é😀\"]";
  const bool big_endian = GENERATE(false, true);
  const auto bytes_of = [&](const auto& text) {
    constexpr int size = sizeof(text[0]);
    std::string bytes;
    for (const auto unit : text) {
      for (int i = 0; i < size; ++i) {
        bytes += static_cast<char>(unit >> 8 * (big_endian ? size - 1 - i : i));
      }
    }
    return bytes;
  };
  CHECK(ml::detail::parse_json(bytes_of(wide))[0] == "é😀");
  CHECK(ml::detail::parse_json(bytes_of(narrow))[0] == "é😀");
}

TEST_CASE("JSON that is ambiguous, broken or too large is refused with the cause") {
  std::string many_keys = "{";
  for (int i = 0; i <= 4096; ++i) many_keys += fmt::format("k{}:0, ", i);
  for (const auto& [text, cause] : std::vector<std::pair<std::string, std::string>>{
           {R"({"a": {"b": 1, "b": 2}})", "a.b: duplicate key"},
           {"{\n\"a\": 1,5\n}", "line 2: \"1,5\": a decimal comma"},
           {"/*\n*/{\"a\": 1\n\"b\": 2}", "line 3"},
           {"[1 2]", "line 1"},
           {"{} {}", "line 1"},
           {"{\"a\": \"b\n}", "does not end"},
           {"{} /*", "never closed"},
           {" // nothing", "empty"},
           {std::string(200000, '['), "limit of 32"},
           {many_keys + "}", "limit of 4096"},
           {std::string(ml::detail::max_json_bytes + 1, ' '), "limit of 4194304"}}) {
    CAPTURE(cause);
    CHECK_THROWS_WITH(ml::detail::parse_json(text), mentions(cause));
  }
}
