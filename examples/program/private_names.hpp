#pragma once

#include <mlsgd/core/errors.hpp>

namespace mlsgd::program {

// The program is built with the library, so it may use what users cannot rely on.
using namespace detail;

}  // namespace mlsgd::program
