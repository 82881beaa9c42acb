#pragma once

// What the library needs of the compiler and its flags. Eigen, fmt and oneTBB are checked where
// they are first included.

#if __cplusplus <= 201703L
#error "mlsgd needs C++20 (-std=c++20), with g++ 11 or clang 14 or newer"
#elif defined(__clang__)
#if __clang_major__ < 14
#error "mlsgd needs clang 14 or newer"
#endif
#elif !defined(__GNUC__) || __GNUC__ < 11
#error "mlsgd needs g++ 11 or clang 14 or newer, or a compiler that is built on them"
#endif

// Exact sums, `exp` and the solvers' compensated values rest on how each operation rounds, and
// failed samples are found by their NaN. Only g++ 12 and newer name reassociation by itself.
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || __FINITE_MATH_ONLY__ || \
    (!defined(__clang__) && __GNUC__ == 11 && __GCC_IEC_559 == 0)
#error "fast math would make mlsgd's results wrong: add -fno-fast-math (icpx: -fp-model=precise)"
#elif defined(__i386__) && !defined(__SSE2_MATH__)
#error "x87 arithmetic would make mlsgd's results wrong: add -msse2 -mfpmath=sse"
#elif defined(__clang__)
// No macro tells that clang or icpx may reassociate, but they then refuse this pragma and show it.
#pragma clang diagnostic push
#pragma clang diagnostic ignored "-Wignored-pragmas"
#pragma float_control(except, on, push)  // mlsgd: add -fno-fast-math (icpx: -fp-model=precise)
#pragma float_control(pop)
#pragma clang diagnostic pop
#endif
