// The optimiser's loop, the default method and the verdict.

#define MLSGD_COMPILING
#include <mlsgd/optimize/minimize.hpp>
