// Any bytes give a raster that fills its cells, and then data on a box, or InvalidInput.

#include <cstdlib>
#include <mlsgd/io/raster_function.hpp>

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  try {
    const mlsgd::Raster raster = mlsgd::parse_raster({reinterpret_cast<const char*>(data), size});
    if (std::ssize(raster.values) != raster.cells[0] * raster.cells[1]) std::abort();
    const mlsgd::Function<2> function = mlsgd::raster_function(mlsgd::Box<2>(), raster);
    if (std::isinf(function({0.3, 0.6}))) std::abort();
    function.traits().smooth_in({{0.1, 0.2}, {0.9, 0.4}});
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
  return 0;
}
