// The engine that runs batches over threads and ranks, the optimiser's loop and the default method.

#define MLSGD_COMPILING
#include <mlsgd/estimate/multilevel.hpp>
#include <mlsgd/optimize/minimize.hpp>
#include <mlsgd/pde/precise_sample.hpp>

#if defined(MLSGD_COMPILED)
namespace mlsgd::detail {

template <int Width, int Alignment>
void give_mlsgd_compiled_the_same_march_flags() {}
template void give_mlsgd_compiled_the_same_march_flags<simd::width, EIGEN_DEFAULT_ALIGN_BYTES>();

}  // namespace mlsgd::detail
#endif
