#pragma once

#include <mlsgd/core/estimate.hpp>
#include <mlsgd/estimate/any_controls.hpp>
#include <mlsgd/optimize/archive.hpp>
#include <mlsgd/optimize/newton/cholesky.hpp>
#include <mlsgd/optimize/sobolev_metric.hpp>
#include <mlsgd/optimize/tuning.hpp>
#include <optional>

namespace mlsgd::detail {

/// A model of the objective's Hessian, F Fᵀ + λ + tail D: the directions that have been measured,
/// the control's cost, and a bound on all others. D is diagonal and takes out the entries' units,
/// unless it is a SobolevMetric, which then stands for λ too.
///
/// F and D live on a level of their own, whole on every rank, so that their algebra needs no
/// messages and gives the same bits on any number of ranks.
class Hessian {
 public:
  /// Curvatures below this share of the largest are lost to rounding in a step.
  static constexpr double resolution = 1e-12;

  explicit Hessian(const AnyControls& controls, std::optional<SobolevMetric> metric = {})
      : spread_(controls), whole_(controls.whole()), sobolev_(metric) {}

  [[nodiscard]] bool empty() const { return tail_ == 0; }
  [[nodiscard]] int level() const { return level_; }
  [[nodiscard]] Index rank() const { return std::ssize(columns_); }
  [[nodiscard]] double cost() const { return cost_; }
  /// Both are relative to D.
  [[nodiscard]] double tail() const { return tail_; }
  [[nodiscard]] double largest() const { return largest_; }
  /// Changes whenever F or D does.
  [[nodiscard]] Index version() const { return version_; }
  [[nodiscard]] const AnyControls& whole() const { return whole_; }
  [[nodiscard]] const Vector& diagonal() const { return diagonal_; }

  /// From a rank's part on a finer level to the model's level, and back.
  [[nodiscard]] Vector pull(Vector v, int from) const {
    return spread_.gather(level_, spread_.transfer(std::move(v), from, level_));
  }
  [[nodiscard]] Vector push(const Vector& v, int to) const {
    const Range part = spread_.part(level_);
    return spread_.transfer(dense::copy_of({v.data() + part.begin, part.size()}), level_, to);
  }

  /// Fᵀ v
  [[nodiscard]] Coordinates coordinates(Vector v) const {
    return products(columns_, std::move(v), rank());
  }

  /// F a
  [[nodiscard]] Vector combination(const Coordinates& a) const {
    Vector sum = dense::filled(diagonal_.size(), 0);
    for (std::size_t j = 0; j < a.size(); ++j) dense::add(sum, a[j], columns_[j]);
    return sum;
  }

  /// Fᵀ A F, where `apply` turns v into A v.
  [[nodiscard]] Triangle gram(Callback<Vector&> apply) const {
    Triangle rows;
    for (Vector column : columns_) {
      apply(column);
      rows.push_back(products(columns_, std::move(column), std::ssize(rows) + 1));
    }
    return rows;
  }

  /// D on a finer level. Entries that the model's level does not see get the largest value.
  [[nodiscard]] const Vector& diagonal_on(int level) const {
    if (fine_for_ == std::pair(level, version_)) return fine_diagonal_;
    fine_for_ = {level, version_};
    if (level == level_ || are_parameters(whole_)) return fine_diagonal_ = push(diagonal_, level);
    fine_diagonal_ = push(dense::plus(dense::filled(diagonal_.size(), 1), -1, diagonal_), level);
    for (double& entry : fine_diagonal_) entry = std::clamp(1 - entry, tuning::least_scaling, 1.0);
    return fine_diagonal_;
  }

  [[nodiscard]] double dot(In a, In b) const { return whole_.dot(level_, a, b); }
  [[nodiscard]] bool is_diagonal() const { return !sobolev_; }
  /// D v and D⁻¹ v: on the model's level, and for a rank's part on a finer one.
  [[nodiscard]] Vector times_scaling(const Vector& v) const {
    return sobolev_ ? sobolev_->times(whole_, level_, v) : dense::product(v, diagonal_);
  }
  [[nodiscard]] Vector over_scaling(const Vector& v) const {
    return sobolev_ ? sobolev_->over(whole_, level_, v) : dense::quotient(v, diagonal_);
  }
  [[nodiscard]] Vector times_scaling(const Vector& v, int level) const {
    return sobolev_ ? sobolev_->times(spread_, level, v) : dense::product(v, diagonal_on(level));
  }
  [[nodiscard]] Vector over_scaling(const Vector& v, int level) const {
    return sobolev_ ? sobolev_->over(spread_, level, v) : dense::quotient(v, diagonal_on(level));
  }

  /// vᵀ D v and vᵀ D⁻¹ v
  [[nodiscard]] double size_of_move(const Vector& v) const { return dot(v, times_scaling(v)); }
  [[nodiscard]] double size_of_slope(const Vector& v) const { return dot(v, over_scaling(v)); }

  /// What is left of a gradient when all measured directions have been minimised over.
  [[nodiscard]] Vector unexplained(Vector slope) const {
    for (int pass = 0; pass < 2; ++pass)  // The second removes the first's rounding.
      dense::add(slope, -1, combination(products(moves_, slope, rank())));
    return slope;
  }

  /// `move`, less the earlier moves that make F see it.
  [[nodiscard]] Vector conjugate(Vector move) const {
    for (int pass = 0; pass < 2; ++pass) {
      const Coordinates a = coordinates(move);
      for (std::size_t j = 0; j < a.size(); ++j) dense::add(move, -a[j], moves_[j]);
    }
    return move;
  }

  /// Forgets all. Until there are columns, the size of a gradient's entries stands for their units.
  void restart(int level, double cost, const Vector& gradient) {
    level_ = level;
    cost_ = sobolev_ ? 0 : cost;
    columns_.clear();
    moves_.clear();
    tail_ = largest_ = 0;
    ++version_;
    diagonal_ = dense::filled(gradient.size(), 1);
    if (by_entry()) set_diagonal(dense::product(gradient, gradient));
  }

  /// Adds the direction of a move s that changed the loss's gradient by y. Returns false if the two
  /// tell nothing that could be trusted.
  ///
  /// The moves are kept as S, with SᵀF = 1. By symmetry Sᵀy = Fᵀs, but F carries a solver's
  /// rounding, which would hide all flat directions. Sᵀy is the accurate side, so column j gains
  /// (Sᵀy - Fᵀs)ⱼ y / sᵀy, after which the two agree.
  bool learn(Vector s, Vector y) {
    constexpr double least_new = 1e-3;  // Of the move's curvature.
    const double bend = dot(s, y);
    const Coordinates a = products(moves_, y, rank());
    const double fresh = bend - inner(a, a);
    if (!(bend > 0 && fresh > least_new * bend)) return false;
    const Coordinates modelled = coordinates(s);
    dense::add(y, -1, combination(a));
    const double along = dot(s, y);
    if (!(along > 0)) return false;
    for (std::size_t j = 0; j < a.size(); ++j) {
      dense::add(columns_[j], (a[j] - modelled[j]) / along, y);
      dense::add(s, -a[j], moves_[j]);
    }
    columns_.push_back(dense::scaled(std::sqrt(fresh) / along, y));
    moves_.push_back(dense::scaled(1 / std::sqrt(fresh), s));
    ++version_;
    measure_columns();
    return true;
  }

  /// Whether the last several columns have lowered the tail by less than half.
  [[nodiscard]] bool has_levelled_off() const {
    constexpr Index several = 8;
    return rank() > several && size_of_slope(columns_[rank() - 1 - several]) < 2 * tail_;
  }

  void set_tail(double tail) {
    largest_ = std::max(largest_, tail);
    tail_ = std::max(tail, resolution * largest_);
  }

  /// Sets D from the diagonal of F Fᵀ, as Marquardt does. For parameters `least` is added. A field
  /// has one unit, so there D only lets the parts that the loss hardly feels move faster.
  void rescale(Vector least) {
    if (columns_.empty() || !is_box() || sobolev_) return;
    Vector squares = by_entry() ? std::move(least) : dense::filled(diagonal_.size(), 0);
    for (const Vector& column : columns_) dense::add(squares, 1, dense::product(column, column));
    if (by_entry()) {
      for (double& entry : squares) entry += cost_;
      set_diagonal(std::move(squares));
    } else {
      const Vector ones = dense::filled(squares.size(), 1);
      const double half_mean = dot(squares, ones) / dot(ones, ones) / 2;
      for (Index i = 0; i < squares.size(); ++i) {
        diagonal_[i] = std::clamp(std::pow(squares[i] / half_mean, tuning::tempering),
                                  tuning::least_scaling, 1.0);
      }
    }
    ++version_;
    measure_columns();
  }

  /// Whether `project` treats each entry alone. Only then may D differ between entries.
  [[nodiscard]] bool is_box() const {
    if (box_) return *box_;
    const std::array<Vector, 2> ends = extent_of(whole_, 0);
    Vector corner(ends[0].size());
    for (Index i = 0; i < corner.size(); ++i) corner[i] = i % 3 == 0 ? ends[0][i] : ends[1][i];
    Vector inside = corner;
    inside[0] = (ends[0][0] + ends[1][0]) / 2;
    const auto pushed_out_returns = [&](const Vector& point, Index from) {
      Vector out = point;
      for (Index i = from; i < out.size(); ++i)
        out[i] += (i % 3 == 0 ? -1 : 1) * (ends[1][i] - ends[0][i]) * (std::abs(out[i]) < 1e99);
      whole_.project(0, out);
      return std::equal(out.begin(), out.end(), point.begin());
    };
    return *(box_ = pushed_out_returns(corner, 0) && pushed_out_returns(inside, 1));
  }

  void visit(Archive& archive) {
    archive("level", level_);
    archive("cost", cost_);
    archive("tail", tail_);
    archive("largest", largest_);
    Index count = rank();
    archive("rank", count);
    require(level_ >= 0 && level_ <= max_level && count >= 0 && count <= most_rank,
            "it is damaged: its curvature has rank {} on level {}", count, level_);
    columns_.resize(count);
    moves_.resize(count);
    if (empty() && count == 0) return;
    visit_whole(archive, "diagonal", diagonal_);
    for (Index j = 0; j < count; ++j) {
      visit_whole(archive, fmt::format("column.{}", j), columns_[j]);
      visit_whole(archive, fmt::format("move.{}", j), moves_[j]);
    }
  }

  void visit_whole(Archive& archive, const std::string& name, Vector& v) const {
    std::vector<double> values(v.data(), v.data() + v.size());
    archive(name, values);
    require(std::ssize(values) == whole_.size(level_),
            "it belongs to another problem: its curvature has {} entries", values.size());
    v = dense::copy_of({values.data(), std::ssize(values)});
  }

  /// Beyond this, a step's algebra would cost more than the columns save.
  static constexpr Index most_rank = 200;

 private:
  [[nodiscard]] Coordinates products(const std::vector<Vector>& all, Vector v, Index count) const {
    const std::span<const double> weights = whole_.weights(level_);
    if (!weights.empty()) dense::multiply(v, v, {weights.data(), v.size()});
    Coordinates a(static_cast<std::size_t>(count));
    for (std::size_t j = 0; j < a.size(); ++j)
      a[j] = weights.empty() ? dot(all[j], v) : dense::dot(all[j], v);
    return a;
  }

  [[nodiscard]] bool by_entry() const { return are_parameters(whole_) && is_box(); }

  /// An entry of which nothing is known moves as little as any.
  void set_diagonal(Vector squares) {
    const double most = dense::largest_magnitude(squares);
    for (Index i = 0; i < squares.size() && most > 0; ++i)
      diagonal_[i] = squares[i] > 1e-200 * most ? squares[i] : most;
  }

  /// As in Lanczos' method, the last columns bound what is left. One alone may be low by chance.
  void measure_columns() {
    largest_ = 0;
    double tail = 0;
    for (Index j = 0; j < rank(); ++j) {
      const double curvature = size_of_slope(columns_[j]);
      largest_ = std::max(largest_, curvature);
      if (j >= rank() - 2) tail = std::max(tail, curvature);
    }
    set_tail(tail);
  }

  AnyControls spread_;
  AnyControls whole_;
  std::optional<SobolevMetric> sobolev_;
  int level_ = 0;
  double cost_ = 0;
  double tail_ = 0;
  double largest_ = 0;
  std::vector<Vector> columns_;
  std::vector<Vector> moves_;
  Vector diagonal_;
  Index version_ = 0;
  mutable std::optional<bool> box_;
  mutable std::pair<int, Index> fine_for_{-1, -1};
  mutable Vector fine_diagonal_;
};

}  // namespace mlsgd::detail
