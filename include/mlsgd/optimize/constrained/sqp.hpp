#pragma once

#include <mlsgd/optimize/constrained/interior_point.hpp>
#include <mlsgd/parallel/faults.hpp>

namespace mlsgd::detail {

/// The rows at one control. Row 0 is the objective with all costs; the others should be at most 0.
struct RowValues {
  std::vector<double> values;
  std::vector<Vector> slopes;  ///< By the entries, and without the sparsity's.
};

/// A problem without randomness, for the Sqp.
struct Programme {
  /// May throw SampleFailed.
  std::function<RowValues(const Vector& z)> evaluate;
  Vector weights, lower, upper;
  double sparsity = 0;
  std::vector<bool> equations{};  ///< For each row.
  /// For each row: if not all can be met, how much more than the others it should be.
  std::vector<double> priorities{};
  std::size_t most_secants = 0;
};

/// Sequential quadratic programming with elastic rows and an exact penalty. It never shortens a
/// step, which would spoil its zeros: a rejected one adds to the curvature, and the next is
/// shorter. It works on x = √weights z, in which lengths are those of the controls' inner product.
class Sqp {
 public:
  enum class End : std::uint8_t { converged, cut_short };

  /// It refers to the programme and to the secants.
  Sqp(const Programme& programme, const Vector& z, Secants& secants)
      : programme_(programme), secants_(secants), roots_(z.size()) {
    for (Index i = 0; i < z.size(); ++i)
      roots_[i] = programme.weights[i] > 0 ? std::sqrt(programme.weights[i]) : 1;
    here_ = point_at(z);
    offsets_.resize(here_.values.size());
    multipliers_ = merit_weights_ = offsets_;
    first_length_ = length();
  }

  [[nodiscard]] const Vector& control() const { return here_.z; }
  /// With their offsets.
  [[nodiscard]] const std::vector<double>& values() const { return here_.values; }
  [[nodiscard]] const std::vector<double>& multipliers() const { return multipliers_; }
  /// Whether the last step could not meet the rows, even as they were linearised.
  [[nodiscard]] bool blocked() const { return blocked_; }
  /// A row's change if each entry of the control changed by its own size.
  [[nodiscard]] double size_of(std::size_t row) const {
    double sum = 0;
    for (Index i = 0; i < roots_.size(); ++i) sum += std::abs(here_.slopes[row][i] * here_.x[i]);
    return sum;
  }
  /// Whether it is among the rows that block.
  [[nodiscard]] bool blocks(std::size_t row) const {
    constexpr double notable = 1e-3;
    return blocked_ && row > 0 &&
           std::abs(multipliers_[row]) * programme_.priorities[row] >= notable * penalties_[row];
  }

  /// Shifts a row for good, so that it has this value here.
  void calibrate(std::size_t row, double value) {
    offsets_[row] += value - std::exchange(here_.values[row], value);
  }

  /// Until a step promises less than `tolerance`, or `may_go_on` clears its flag.
  End improve(double tolerance, Callback<bool&> may_go_on) {
    constexpr int most_rejections = 12;
    double damping = 0, ambition = 1;
    choose_penalties();
    for (int rejections = 0; rejections < most_rejections;) {
      const LowRankMatrix hessian = curvature();
      Point trial = proposal(hessian, damping, ambition);
      bool go_on = true;
      if (ambition == 1 && is_blocked() != blocked_) {
        // Curvature and merit belong either to the objective or to the penalties, which dwarf it.
        blocked_ = !blocked_;
        secants_ = {};
        merit_weights_.assign(merit_weights_.size(), 0);
        damping = 0;
        trial = proposal(curvature(), 0, 1);
      }
      update_merit_weights();
      const double promised = merit(here_) - merit(trial);
      if (promised <= std::max(tolerance, resolution())) {
        if (promised >= -resolution()) here_ = {std::move(trial), std::move(here_.slopes)};
        return End::converged;
      }
      may_go_on(go_on);
      if (!go_on) return End::cut_short;

      const Vector step = dense::plus(trial.x, -1, here_.x);
      const Vector expected = (secants_.empty() ? curvature() : hessian).times(step);
      if (try_step(trial.z, step, expected, promised, rejections + 1 == most_rejections)) {
        rejections = 0;
        damping /= 4;
        ambition = std::min(2 * ambition, 1.0);
      } else {
        damping = std::max(4 * damping, dense::dot(step, expected) / dense::dot(step, step));
        if (++rejections > 1 && !blocked_) ambition /= 2;
      }
    }
    return End::converged;
  }

 private:
  struct Place {
    Vector z, x;
    std::vector<double> values;
  };
  struct Point : Place {
    std::vector<Vector> slopes;  ///< By x.
  };

  static double norm(const Vector& v) { return std::sqrt(dense::dot(v, v)); }
  [[nodiscard]] std::size_t rows() const { return here_.values.size(); }

  [[nodiscard]] Point point_at(const Vector& z) const {
    RowValues found = programme_.evaluate(z);
    for (Vector& slopes : found.slopes) slopes = dense::quotient(slopes, roots_);
    for (std::size_t r = 0; r < offsets_.size(); ++r) found.values[r] += offsets_[r];
    return {{z, dense::product(z, roots_), std::move(found.values)}, std::move(found.slopes)};
  }

  [[nodiscard]] double violation(const Place& place, std::size_t row) const {
    return programme_.equations[row] ? std::abs(place.values[row])
                                     : std::max(place.values[row], 0.0);
  }

  [[nodiscard]] double merit(const Place& place) const {
    double sum = place.values[0];
    for (std::size_t r = 1; r < rows(); ++r) sum += merit_weights_[r] * violation(place, r);
    return sum;
  }

  /// Gains below it are rounding or, where rows block, of no interest.
  [[nodiscard]] double resolution() const {
    return 1e-9 * std::max(std::abs(here_.values[0]), size_of(0)) +
           (blocked_ ? 1e-5 * (merit(here_) - here_.values[0]) : 0);
  }

  /// Of the control, or of the way to where it is needed.
  [[nodiscard]] double length() const {
    double found = norm(here_.x), nearest_limit = unlimited;
    for (std::size_t r = 1; r < rows(); ++r) {
      if (const double slope = norm(here_.slopes[r]); slope > 0) {
        found = std::max(found, violation(here_, r) / slope);
        if (here_.values[r] < 0) nearest_limit = std::min(nearest_limit, -here_.values[r] / slope);
      }
    }
    for (const double guess :
         {found, std::abs(here_.values[0]) / norm(here_.slopes[0]), nearest_limit}) {
      if (guess > 0 && guess < unlimited) return guess;
    }
    return norm(roots_);
  }

  /// The objective's typical slope.
  [[nodiscard]] double steepness() const {
    const double found = std::max(norm(here_.slopes[0]) + programme_.sparsity * norm(roots_),
                                  std::abs(here_.values[0]) / length());
    return found > 0 ? found : 1 / length();
  }

  [[nodiscard]] double steepness_of(std::size_t row) const {
    const double found = norm(here_.slopes[row]);
    return found > 0 ? found : std::max(std::abs(here_.values[row]), 1e-100) / length();
  }

  void choose_penalties() {
    constexpr double dearest = 1e6;  // A limit that costs more, in the rows' own scales, blocks.
    penalties_.resize(rows());
    // Where the objective is flat at the start, its curvature tells what a move costs.
    const double slope =
        blocked_ ? slope_for_penalties_ : std::max(steepness(), secants_.even * length());
    slope_for_penalties_ = slope;
    for (std::size_t r = 1; r < rows(); ++r)
      penalties_[r] = dearest * programme_.priorities[r] * slope / steepness_of(r);
  }

  [[nodiscard]] bool is_blocked() const {
    for (std::size_t r = 1; r < rows(); ++r) {
      if (std::abs(multipliers_[r]) >= penalties_[r]) return true;
    }
    return false;
  }

  /// Above the multipliers, but below twice them, where a full step along a curved limit would
  /// lose.
  void update_merit_weights() {
    constexpr double margin = 1.3;
    for (std::size_t r = 1; r < rows(); ++r) {
      const double wanted = margin * std::abs(multipliers_[r]);
      merit_weights_[r] =
          blocked_ ? penalties_[r]
                   : std::min(std::max(wanted, (wanted + merit_weights_[r]) / 2), penalties_[r]);
    }
  }

  LowRankMatrix curvature() {
    constexpr double flattest = 1e-8;
    const double usual = steepness() / length();
    secants_.even = secants_.even > 0 ? std::max(secants_.even, flattest * usual) : usual;
    return secants_.matrix();
  }

  /// The quadratic programme's solution, with the values that the slopes predict there. It removes
  /// the share `ambition` of each violation. Sets the multipliers.
  Point proposal(LowRankMatrix hessian, double damping, double ambition) {
    const double spread = std::sqrt(static_cast<double>(roots_.size()));
    const double unit = length() / spread, slope = steepness() / spread;
    const Vector scales = dense::scaled(1 / unit, roots_);
    hessian.even = (hessian.even + damping) * unit / slope;
    for (Vector& column : hessian.columns) dense::scale(column, std::sqrt(unit / slope), column);
    QuadraticProgramme qp{dense::product(here_.z, scales),
                          dense::scaled(1 / slope, here_.slopes[0]),
                          dense::scaled(programme_.sparsity / slope, roots_),
                          dense::product(programme_.lower, scales),
                          dense::product(programme_.upper, scales),
                          std::move(hessian)};
    for (std::size_t r = 1; r < rows(); ++r) {
      const double size = steepness_of(r);
      qp.normals.push_back(dense::scaled(1 / size, here_.slopes[r]));
      qp.excesses.push_back(here_.values[r] * (violation(here_, r) > 0 ? ambition : 1) /
                            (size * unit));
      qp.penalties.push_back(penalties_[r] * size / slope);
      qp.equations.push_back(programme_.equations[r]);
    }
    const InteriorPoint::Solution solution = InteriorPoint(qp).solve();

    Point trial{{Vector(roots_.size()), {}, here_.values}, {}};
    for (Index i = 0; i < roots_.size(); ++i) {
      const double x = solution.x[i];
      trial.z[i] = x <= qp.lower[i]   ? programme_.lower[i]
                   : x >= qp.upper[i] ? programme_.upper[i]
                                      : x / scales[i];
      trial.values[0] += programme_.sparsity * programme_.weights[i] *
                         (std::abs(trial.z[i]) - std::abs(here_.z[i]));
    }
    require<ComputationFailed>(dense::all_finite(trial.z), "the optimiser's step is not finite");
    trial.x = dense::product(trial.z, roots_);
    const Vector step = dense::plus(trial.x, -1, here_.x);
    for (std::size_t r = 0; r < rows(); ++r) {
      trial.values[r] += dense::dot(here_.slopes[r], step);
      if (r > 0)
        multipliers_[r] = solution.multipliers[r - 1] / qp.penalties[r - 1] * penalties_[r];
    }
    return trial;
  }

  /// A sample that fails only shortens the step, unless this is the `last` try.
  bool try_step(const Vector& z, const Vector& step, const Vector& expected, double promised,
                bool last) {
    constexpr double enough = 1e-3;
    constexpr double endless = 1e12;
    Point there;
    try {
      there = point_at(z);
    } catch (const SampleFailed&) {
      if (last) throw;
      return false;
    }
    Vector change = dense::filled(step.size(), 0);
    for (std::size_t r = 0; r < rows(); ++r)
      dense::add(change, r == 0 ? 1 : multipliers_[r],
                 dense::plus(there.slopes[r], -1, here_.slopes[r]));
    secants_.add(step, std::move(change), expected, programme_.most_secants);
    if (!(merit(here_) - merit(there) >= enough * promised)) return false;
    here_ = std::move(there);
    require(norm(here_.x) < endless * first_length_,
            "the objective falls without end. Give the control bounds, a cost or a constraint that "
            "stops it");
    return true;
  }

  const Programme& programme_;
  Secants& secants_;
  Vector roots_;
  std::vector<double> offsets_, multipliers_, merit_weights_, penalties_;
  Point here_;
  double first_length_ = 0;
  double slope_for_penalties_ = 0;
  bool blocked_ = false;
};

}  // namespace mlsgd::detail
