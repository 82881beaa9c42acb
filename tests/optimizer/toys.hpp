#pragma once

#include <mlsgd/mlsgd.hpp>

#include "support/catch.hpp"
#include "support/world.hpp"

namespace ml = mlsgd;
using ml::Index;

/// u_i = a s_i z_i with s_i = 1 / (i + 1), steered towards 1. The factor a = exp(σ y) (1 + 4^-level
/// / 2) has a bias of second order, so the optimum is known on every level.
struct Springs {
  static constexpr Index size = 4;
  double sigma = 0.3;
  int level = 0;
  double fails_above = ml::unlimited;
  ml::Vector slope{};

  Springs operator()(int on) const { return {sigma, on, fails_above}; }
  static Index nodes(int on) { return Index{4} << on; }
  [[nodiscard]] double stretch() const { return 1 + std::exp2(-2 * level) / 2; }
  static ml::Vector stiffness() { return ml::Vector::LinSpaced(size, 1, size).cwiseInverse(); }

  double solve(double y, ml::In z) {
    if (y > fails_above) throw std::runtime_error("the spring broke");
    const ml::Vector response = std::exp(sigma * y) * stretch() * stiffness();
    misfit = response.cwiseProduct(z).array() - 1;
    slope = response.cwiseProduct(misfit);
    return misfit.squaredNorm() / 2;
  }
  void gradient(ml::Out g) const { g = slope; }
  void state(ml::Vector& u) const { u = misfit.array() + 1; }

  [[nodiscard]] double moment(int k) const {
    return std::exp(k * k * sigma * sigma / 2) * std::pow(stretch(), k);
  }
  [[nodiscard]] ml::Vector optimum() const {
    return moment(1) / moment(2) * stiffness().cwiseInverse();
  }
  [[nodiscard]] double objective(ml::In z) const {
    const ml::Vector u = stiffness().cwiseProduct(z);
    return (moment(2) * u.squaredNorm() - 2 * moment(1) * u.sum() + size) / 2;
  }
  [[nodiscard]] ml::Vector mean_gradient(ml::In z) const {
    return stiffness().array() * (moment(2) * stiffness().cwiseProduct(z).array() - moment(1));
  }

  ml::Vector misfit{};
};

inline ml::AnyEstimator springs(const Springs& model = {},
                                const ml::EstimatorOptions& options = {.threads = 1},
                                const ml::EuclideanOptions& bounds = {},
                                const ml::AnyRisk& risk = {}) {
  return ml::Multilevel(
      ml::Problem(ml::Euclidean(Springs::size, bounds), ml::standard_normal(), model), options,
      risk);
}

/// A loss of one standard normal, which also writes its gradient.
using Loss = std::function<double(double y, ml::In z, ml::Vector& gradient)>;

template <class Controls>
ml::AnyEstimator estimator_of(const Controls& controls, const Loss& loss,
                              const ml::EstimatorOptions& options = {.threads = 1}) {
  struct Solver {
    Loss loss;
    ml::Vector slope{};

    double solve(double y, ml::In z) {
      slope.setZero(z.size());
      return loss(y, z, slope);
    }
    void gradient(ml::Out g) const { g = slope; }
  };
  const std::function<Solver(int)> solvers = [loss](int /*level*/) { return Solver{loss}; };
  return ml::Multilevel(ml::Problem(controls, ml::standard_normal(), solvers), options);
}

/// ½ ‖z - 1 - y‖², which is least at 1.
inline double noisy_bowl(double y, ml::In z, ml::Vector& g) {
  g = z.array() - 1 - y;
  return g.squaredNorm() / 2;
}

inline bool warns(const ml::Result& result, std::string_view words) {
  return std::any_of(result.warnings.begin(), result.warnings.end(), [&](const std::string& text) {
    return text.find(words) != std::string::npos;
  });
}

inline bool same_bits(const ml::Result& a, const ml::Result& b) {
  const auto bits = [](double value) { return std::bit_cast<std::uint64_t>(value); };
  return a.control.level == b.control.level && a.control.values == b.control.values &&
         a.objective.value == b.objective.value &&
         bits(a.objective.standard_error) == bits(b.objective.standard_error) &&
         a.state.mean == b.state.mean && a.work == b.work && a.steps == b.steps &&
         a.gradient_norm == b.gradient_norm;
}
