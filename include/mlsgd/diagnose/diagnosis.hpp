#pragma once

#include <algorithm>
#include <mlsgd/core/estimate.hpp>
#include <string>

namespace mlsgd {

struct DiagnosisOptions {
  int finest = 3;
  Index samples = 200;  ///< On each level, for its statistics.
  std::uint64_t seed = 0;
  /// The largest relative error of a derivative that passes. It suits solves that are good to 1e-3.
  double tolerance = 1e-2;
};

/// One test on one level.
struct DiagnosisCheck {
  std::string name{};  ///< taylor, adjoint, cost, transfer or telescoping.
  int level = 0;
  double error = 0;
  double tolerance = 0;
  std::string finding{};  ///< What is wrong and where to look; empty if it passed.

  [[nodiscard]] bool passed() const { return error <= tolerance; }
};

/// One term of the telescoping sum: level 0 itself, or the difference from the level below.
struct LevelDiagnosis {
  int level = 0;
  double nodes = 0;
  Index samples = 0;
  double mean_norm = unknown;  ///< Of the gradient, with the sampling noise taken out.
  double variance = unknown;
  double kurtosis = unknown;
  Average objective{};
  double seconds_per_sample = unknown;
};

struct Diagnosis {
  std::vector<DiagnosisCheck> checks{};
  std::vector<LevelDiagnosis> levels{};
  /// With h the mesh size: mean_norm ~ h^alpha, variance ~ h^beta, and a sample's time ~ h^-gamma.
  double alpha = unknown;
  double beta = unknown;
  double gamma = unknown;
  /// What does not make the answer wrong, but makes it slow or uncertain.
  std::vector<std::string> warnings{};
  std::string verdict{};  ///< In plain words, the warnings included.

  [[nodiscard]] bool passed() const {
    return std::all_of(checks.begin(), checks.end(),
                       [](const DiagnosisCheck& c) { return c.passed(); });
  }
};

}  // namespace mlsgd
