#include <mlsgd/core/errors.hpp>
#include <mlsgd/io/decimal.hpp>
#include <random>

#include "support/catch.hpp"

TEST_CASE("the stand-in for from_chars reads back every double") {
  std::mt19937_64 bits(3);
  for (int i = 0; i < 5000; ++i) {
    const double number = std::ldexp(static_cast<double>(static_cast<std::int64_t>(bits())),
                                     static_cast<int>(bits() % 2000) - 1100);
    const std::string text =
        i % 2 == 0 ? fmt::format("{}", number) : fmt::format("{:.20E}", number);
    double read = 0;
    const auto result = mlsgd::detail::read_decimal(text.data(), text.data() + text.size(), read);
    REQUIRE((result.ec == std::errc{} && result.ptr == text.data() + text.size()));
    REQUIRE(read == number);
  }
}

#ifdef __cpp_lib_to_chars
TEST_CASE("the stand-in for from_chars stops and fails where that does") {
  std::mt19937_64 bits(4);
  constexpr std::string_view letters = "00159..eE+-, x";
  for (int i = 0; i < 20000; ++i) {
    std::string text(bits() % 8, ' ');
    for (char& letter : text) letter = letters[bits() % letters.size()];
    double ours = 7;
    double theirs = 7;
    const auto found = mlsgd::detail::read_decimal(text.data(), text.data() + text.size(), ours);
    const auto wanted = std::from_chars(text.data(), text.data() + text.size(), theirs);
    INFO(text);
    REQUIRE((found.ec == wanted.ec && found.ptr == wanted.ptr && ours == theirs));
  }
}
#endif
