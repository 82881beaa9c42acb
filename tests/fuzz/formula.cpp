// Any text, read as a formula, a time and a size, gives a value or InvalidInput.

#include <cstdlib>
#include <mlsgd/io/formula.hpp>
#include <mlsgd/io/units.hpp>

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string_view text(reinterpret_cast<const char*>(data), size);
  try {
    const std::array parameters = {0.7, -2.0};
    const mlsgd::Function<2> function =
        frozen(mlsgd::formula<2>(text, size % 2 == 0 ? "xy" : "yz", {{"a", "b"}, true}),
               {parameters, 1.5});
    function({0.25, 3});
    if (!function.constant()) function.traits().smooth_in({{0, 2}, {0.5, 4}});
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
  for (const auto parse : {mlsgd::detail::parse_duration, mlsgd::detail::parse_bytes}) {
    try {
      const double value = parse(text);
      if (!(std::isfinite(value) && value >= 0)) std::abort();
    } catch (const mlsgd::InvalidInput&) {
      // So it is here.
    }
  }
  return 0;
}
