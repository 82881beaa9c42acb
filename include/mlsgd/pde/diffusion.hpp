#pragma once

// lognormal_diffusion on boxes. Its overload for unstructured meshes has a header of its own.
#include <mlsgd/pde/box_diffusion.hpp>
