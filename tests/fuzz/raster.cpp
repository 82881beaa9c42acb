// Any bytes give a raster that fills its cells, and then data on a box, or InvalidInput.

#include <cstdlib>
#include <mlsgd/fem/grid_cutter.hpp>
#include <mlsgd/io/raster_function.hpp>

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  try {
    const mlsgd::Raster raster = mlsgd::parse_raster({reinterpret_cast<const char*>(data), size});
    if (std::ssize(raster.values) != raster.cells[0] * raster.cells[1]) std::abort();
    const mlsgd::Function<2> function = mlsgd::raster_function(mlsgd::Box<2>(), raster);
    if (std::isinf(function({0.3, 0.6}))) std::abort();
    // However it is cut, a triangle keeps its area.
    const mlsgd::detail::Element<2> triangle{.points = {{{0, 0.1}, {1, 0.2}, {0.4, 0.9}}}};
    const std::vector rasters{&function.traits()};
    double whole = 0;
    const auto add = [&](const mlsgd::detail::PerCorner&, double share) { whole += share; };
    mlsgd::detail::GridCutter<2>(rasters, triangle, add).integrate();
    if (std::abs(whole - 1) > 1e-9) std::abort();
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
  return 0;
}
