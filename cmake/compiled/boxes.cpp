// The bundled controls, field and equation on boxes.

#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/fields/box_matern.hpp>
#include <mlsgd/pde/box_method.hpp>

namespace mlsgd {

#if defined(MLSGD_COMPILED)
namespace detail::diffusion {
MLSGD_BOX_METHODS(template, 1)
MLSGD_BOX_METHODS(template, 2)
MLSGD_BOX_METHODS(template, 3)
}  // namespace detail::diffusion
#endif

template class detail::BoxMatern<1>;
template class detail::BoxMatern<2>;
template class detail::BoxMatern<3>;
template class detail::BoxMaternSampler<1>;
template class detail::BoxMaternSampler<2>;
template class detail::BoxMaternSampler<3>;
template class NodalControls<Box<1>>;
template class NodalControls<Box<2>>;
template class NodalControls<Box<3>>;
template class Distributed<Box<1>>;
template class Distributed<Box<2>>;
template class Distributed<Box<3>>;

}  // namespace mlsgd
