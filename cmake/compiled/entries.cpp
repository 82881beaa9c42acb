// The engine that runs batches, the optimiser's loop, the default method and the bundled solver.

#define MLSGD_COMPILING
#include <mlsgd/estimate/evaluate.hpp>
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/linalg/step_response.hpp>
#include <mlsgd/optimize/minimize.hpp>
#include <mlsgd/pde/graph_method.hpp>
#include <mlsgd/stepping/float_then_double.hpp>

#if defined(MLSGD_COMPILED)
namespace mlsgd::detail {

template <int Width, int Alignment>
void give_mlsgd_compiled_the_same_march_flags() {}
template void give_mlsgd_compiled_the_same_march_flags<simd::width, EIGEN_DEFAULT_ALIGN_BYTES>();

}  // namespace mlsgd::detail
#endif
