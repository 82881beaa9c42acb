// What solves a weak form, with blocks of up to three components.

#include <mlsgd/form/derived.hpp>

#if defined(MLSGD_COMPILED)
namespace mlsgd::detail::blocks {
MLSGD_LINEAR_SOLVERS(template, 1)
MLSGD_LINEAR_SOLVERS(template, 2)
MLSGD_LINEAR_SOLVERS(template, 3)
}  // namespace mlsgd::detail::blocks

namespace mlsgd::detail::forms {
template void resolve(Statement&, const Geometry&, const Domain<1>&, const ControlMap&);
template void resolve(Statement&, const Geometry&, const Domain<2>&, const ControlMap&);
template void resolve(Statement&, const Geometry&, const Domain<3>&, const ControlMap&);
}  // namespace mlsgd::detail::forms
#endif
