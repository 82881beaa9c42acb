// What solves a weak form, with blocks of up to three components.

#include <mlsgd/form/derived.hpp>

#if defined(MLSGD_COMPILED)
namespace mlsgd::detail::blocks {
MLSGD_LINEAR_SOLVERS(template, 2)
MLSGD_LINEAR_SOLVERS(template, 3)
}  // namespace mlsgd::detail::blocks
#endif
