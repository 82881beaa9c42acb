// The bundled controls, field and equation on boxes.

#include <mlsgd/controls/distributed.hpp>
#include <mlsgd/fields/box_matern.hpp>
#include <mlsgd/pde/box_diffusion.hpp>

namespace mlsgd {

template class BoxDiffusion<1>;
template class BoxDiffusion<2>;
template class BoxDiffusion<3>;
template class DiffusionFactory<1>;
template class DiffusionFactory<2>;
template class DiffusionFactory<3>;
template class BoxMatern<1>;
template class BoxMatern<2>;
template class BoxMatern<3>;
template class BoxMaternSampler<1>;
template class BoxMaternSampler<2>;
template class BoxMaternSampler<3>;
template class NodalControls<Box<1>>;
template class NodalControls<Box<2>>;
template class NodalControls<Box<3>>;
template class Distributed<Box<1>>;
template class Distributed<Box<2>>;
template class Distributed<Box<3>>;

}  // namespace mlsgd
