#pragma once

#include <cmath>

// libc++ has no special functions.
#ifdef __cpp_lib_math_special_functions
using std::cyl_bessel_k;
#else
#include <boost/math/special_functions/bessel.hpp>
using boost::math::cyl_bessel_k;
#endif
