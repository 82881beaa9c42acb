#pragma once

#include <mlsgd/form/control_map.hpp>
#include <mlsgd/linalg/blocks/solver.hpp>
#include <mlsgd/stepping/solver.hpp>

namespace mlsgd {

namespace detail::forms {

/// All that makes a WeakForm, without its types.
struct Definition {
  Statement statement;
  std::shared_ptr<const Geometry> geometry;
  ControlMap controls;
  blocks::MakeSolver<simd::Floats> make_in_lanes;
  blocks::MakeSolver<double> make_in_double;

  [[nodiscard]] bool needs_double() const { return statement.options.tolerance < 1e-5; }
};

using Derived = stepping::SteppedEquation;

/// With its derivatives and its levels' tables.
MLSGD_ENTRY std::shared_ptr<const Derived> derive(Definition definition);

}  // namespace detail::forms

}  // namespace mlsgd
