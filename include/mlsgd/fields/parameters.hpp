#pragma once

#include <mlsgd/core/parameter.hpp>
#include <mlsgd/random/noise.hpp>

// Samplers of a few random numbers. They are the same on every level, so each is its own factory.

namespace mlsgd {

namespace detail {

struct StandardNormal {
  using Input = double;

  void draw(const Noise& noise, double& y) const { y = noise.normal(0); }
  StandardNormal operator()(int /*level*/) const { return *this; }
};

struct NormalParameters {
  using Input = Vector;
  Index count = 1;

  void draw(const Noise& noise, Vector& y) const {
    y.resize(count);
    noise.normals(0, {y.data(), static_cast<std::size_t>(count)});
  }
  NormalParameters operator()(int /*level*/) const { return *this; }
};

struct UniformParameters {
  using Input = Vector;
  Index count = 1;
  double lower = 0;
  double upper = 1;

  void draw(const Noise& noise, Vector& y) const {
    y.resize(count);
    noise.uniforms(0, {y.data(), static_cast<std::size_t>(count)});
    for (double& value : y) value = lower + (upper - lower) * value;
  }
  UniformParameters operator()(int /*level*/) const { return *this; }
};

struct NamedParameters {
  using Input = Vector;
  std::vector<Parameter> list;
  Index count = std::ssize(list);

  void draw(const Noise& noise, Vector& y) const {
    NormalParameters{count}.draw(noise, y);
    for (Index k = 0; k < count; ++k) y[k] = list[k].at(y[k]);
  }
  NamedParameters operator()(int /*level*/) const { return *this; }
};

}  // namespace detail

/// A vector of independent numbers, each with its own distribution.
inline detail::NamedParameters parameters(std::vector<Parameter> list) {
  detail::require(!list.empty(), "parameters: there must be at least one");
  for (const Parameter& parameter : list) detail::validate(parameter);
  return {std::move(list)};
}

/// One standard normal number.
inline detail::StandardNormal standard_normal() { return {}; }

/// A vector of independent standard normal numbers.
inline detail::NormalParameters normal_parameters(Index count) {
  detail::require(count >= 1, "normal_parameters: the count must be at least 1, got {}", count);
  return {count};
}

/// A vector of independent numbers, each uniform between `lower` and `upper`.
inline detail::UniformParameters uniform_parameters(Index count, double lower = 0,
                                                    double upper = 1) {
  detail::require(count >= 1, "uniform_parameters: the count must be at least 1, got {}", count);
  detail::require(std::isfinite(upper - lower) && lower <= upper,
                  "uniform_parameters: [{}, {}] must be finite and not empty", lower, upper);
  return {count, lower, upper};
}

}  // namespace mlsgd
