// The bundled equation with time or parameters.

#include <mlsgd/pde/varying/stepped.hpp>

#if defined(MLSGD_COMPILED)
namespace mlsgd::detail::blocks {
MLSGD_LINEAR_SOLVERS(template, 1)
}

namespace mlsgd::detail::varied {
template Definition define(Stated<1>);
template Definition define(Stated<2>);
template Definition define(Stated<3>);
}  // namespace mlsgd::detail::varied
#endif
