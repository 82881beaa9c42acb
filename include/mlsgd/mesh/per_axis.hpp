#pragma once

#include <array>
#include <concepts>
#include <mlsgd/core/types.hpp>
#include <type_traits>

namespace mlsgd {

/// An option that is one value for all axes, or one for each: `16` or `{96, 40}`.
template <class T, int Dim>
requires std::is_arithmetic_v<T> && Dimension<Dim>
struct PerAxis : std::array<T, Dim> {
  PerAxis(T all = 0) : std::array<T, Dim>{} { this->fill(all); }
  PerAxis(T x, T y) requires(Dim == 2) : std::array<T, Dim>{x, y} {}
  PerAxis(T x, T y, T z) requires(Dim == 3) : std::array<T, Dim>{x, y, z} {}
  PerAxis(const std::array<T, Dim>& each) : std::array<T, Dim>(each) {}
};

}  // namespace mlsgd
