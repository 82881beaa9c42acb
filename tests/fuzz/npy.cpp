// Any bytes give an array that fills its shape, or InvalidInput.

#include <cstdlib>
#include <mlsgd/io/npy.hpp>
#include <sstream>

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  std::istringstream in(std::string(reinterpret_cast<const char*>(data), size));
  try {
    const mlsgd::NpyArray array = mlsgd::read_npy(in);
    mlsgd::Index count = 1;
    for (const mlsgd::Index extent : array.shape) count *= extent;
    if (count != array.values.size() || count > static_cast<mlsgd::Index>(size)) std::abort();
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
  return 0;
}
