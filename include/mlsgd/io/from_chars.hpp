#pragma once

#include <charconv>

// libc++ does not promise `from_chars` for doubles. Only with it are fast_float's headers needed.
#if !defined(__cpp_lib_to_chars)
#include <fast_float/fast_float.h>
#endif

namespace mlsgd::detail {

#if defined(__cpp_lib_to_chars)
using std::from_chars;
#else
using fast_float::from_chars;
#endif

}  // namespace mlsgd::detail
