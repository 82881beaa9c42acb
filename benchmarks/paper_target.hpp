#pragma once

#include <cmath>
#include <mlsgd/core/types.hpp>
#include <numbers>

/// The target of the paper's problem, in any dimension.
template <int Dim>
double paper_target(const mlsgd::Point<Dim>& x) {
  double product = 1;
  for (const double coordinate : x) product *= std::sin(2 * std::numbers::pi * coordinate);
  return product;
}
