#pragma once

// `matern` on boxes. The overload for unstructured meshes is in fields/mesh_matern.hpp.
#include <mlsgd/fields/box_matern.hpp>
