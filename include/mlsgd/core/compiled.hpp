#pragma once

#include <mlsgd/core/types.hpp>
#include <mlsgd/simd/vector.hpp>

// The CMake target mlsgd::compiled defines MLSGD_COMPILED, and its own sources MLSGD_COMPILING too.
// It holds the functions that are marked MLSGD_ENTRY, and the templates that are declared extern.
// Their heavy members are defined outside the class, or a compiler would instantiate them to
// inline.

#if defined(MLSGD_COMPILED)
#define MLSGD_ENTRY
#else
#define MLSGD_ENTRY inline
#endif

#if defined(MLSGD_COMPILED) && !defined(MLSGD_COMPILING)
#define MLSGD_DEFINES_ENTRIES 0
#else
#define MLSGD_DEFINES_ENTRIES 1
#endif

#if defined(MLSGD_COMPILED)
namespace mlsgd::detail {

/// Layouts depend on the vector width and on Eigen's allocator. Each unit refers to the function
/// for its own, and the target defines only one, so that a mismatch fails to link.
template <int Width, int Alignment>
void give_mlsgd_compiled_the_same_march_flags();

[[gnu::used]] static constexpr auto* flags_in_use =
    &give_mlsgd_compiled_the_same_march_flags<simd::width, EIGEN_DEFAULT_ALIGN_BYTES>;

}  // namespace mlsgd::detail
#endif
