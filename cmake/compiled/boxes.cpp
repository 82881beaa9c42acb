// The bundled controls, field and equation on boxes.

#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/fields/box_matern.hpp>
#include <mlsgd/pde/box_diffusion.hpp>

namespace mlsgd {

template class detail::BoxDiffusion<1>;
template class detail::BoxDiffusion<2>;
template class detail::BoxDiffusion<3>;
template class detail::DiffusionFactory<1>;
template class detail::DiffusionFactory<2>;
template class detail::DiffusionFactory<3>;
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
