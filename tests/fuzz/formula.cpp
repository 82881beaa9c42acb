// Any text, read as a formula, a time and a size, gives a value or InvalidInput.

#include <cstdlib>
#include <mlsgd/io/formula.hpp>
#include <mlsgd/io/units.hpp>

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string_view text(reinterpret_cast<const char*>(data), size);
  try {
    mlsgd::formula<2>(text)({0.25, 3});
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
  for (const auto parse : {mlsgd::parse_duration, mlsgd::parse_bytes}) {
    try {
      const double value = parse(text);
      if (!(std::isfinite(value) && value >= 0)) std::abort();
    } catch (const mlsgd::InvalidInput&) {
      // So it is here.
    }
  }
  return 0;
}
