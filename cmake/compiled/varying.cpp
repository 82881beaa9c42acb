// The tables of the bundled equation, with and without time and parameters.

#include <mlsgd/pde/varying_definition.hpp>

#if defined(MLSGD_COMPILED)
namespace mlsgd::detail::diffusion {
MLSGD_DEFINITIONS(template, 1)
MLSGD_DEFINITIONS(template, 2)
MLSGD_DEFINITIONS(template, 3)
MLSGD_VARYING_DEFINITIONS(template, 1)
MLSGD_VARYING_DEFINITIONS(template, 2)
MLSGD_VARYING_DEFINITIONS(template, 3)
}  // namespace mlsgd::detail::diffusion
#endif
