#pragma once

#include <concepts>
#include <mlsgd/core/types.hpp>

namespace mlsgd {

/// The controls of every level, with their inner product. Its methods are called from many threads
/// at once. `size` is quick, and safe for levels that are far too large to build.
template <class Z>
concept ControlSpace = requires(const Z controls, int level, In a, Out b) {
  { controls.size(level) } -> std::convertible_to<Index>;
  { controls.dot(level, a, a) } -> std::convertible_to<double>;
  controls.prolong(level, a, b);  // From level - 1 to level.
  controls.coarsen(level, a, b);  // From level to level - 1: the adjoint of prolong under dot.
  controls.project(level, b);     // To the admissible control that is nearest under dot.
}
&&std::copy_constructible<Z>;

}  // namespace mlsgd
