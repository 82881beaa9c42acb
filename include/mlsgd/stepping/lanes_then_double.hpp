#pragma once

#include <mlsgd/stepping/march.hpp>
#include <mlsgd/stepping/solver.hpp>
#include <optional>

namespace mlsgd::detail::stepping {

/// Solves in float, and then in double each lane that float could not.
class LanesThenDouble final : public Solving {
  using Floats = simd::Floats;

 public:
  /// It refers to the equation.
  LanesThenDouble(const SteppedEquation& equation, int level, int lanes)
      : equation_(equation),
        outline_(equation.outline(level)),
        level_(level),
        lanes_(lanes),
        controls_(equation.time.count() * std::ssize(outline_.weights)),
        entries_(equation.time.count() * std::ssize(outline_.changes)),
        shown_(std::ssize(equation.time.shown(outline_.nodes)) * outline_.nodes *
               outline_.shown_components) {
    require(lanes == 1 || lanes == simd::width, "{}: the lanes must be 1 or {}, got {}",
            equation.name, simd::width, lanes);
    if (lanes > 1 && outline_.suits_float && !outline_.changes_shape)
      fast_.emplace(equation.in_lanes(level), outline_, equation.time, level);
  }

  void take_input(const Lanes& y) override {
    require(y.lanes() == lanes_, "{}: the solver has {} lanes, but its input {}", equation_.name,
            lanes_, y.lanes());
    const Index count = begin_input(y.size()) * lanes_;
    if (!fast_) return input_.assign(y.data(), y.data() + count);
    std::memcpy(fast_->input(), y.data(), count * sizeof(float));
    fast_->take_input();
  }

  void take_input(std::span<const double> y) override {
    require(lanes_ == 1, "{}: a solver in lanes takes solve_lanes", equation_.name);
    input_.assign(y.begin(), y.begin() + begin_input(std::ssize(y)));
  }

  void solve(In z, std::span<double> losses) override {
    require(has_input_, "{}: there is no input to solve again", equation_.name);
    require(std::ssize(losses) >= lanes_, "{}: the losses need {} entries", equation_.name, lanes_);
    check_control(z);
    control_.assign(z.data(), z.data() + z.size());
    solved_lane_ = -1;
    is_precise_ = fast_ ? fast_->solve(control_.data(), losses.data()) : ~simd::Ints{};
    for (int lane = 0; lane < lanes_; ++lane) {
      if (is_precise_[lane] == 0 && !is_beyond_float(losses[lane])) continue;
      is_precise_[lane] = -1;
      precise(lane);
      losses[lane] = precise_loss_;
    }
  }

  void outputs(std::span<double> values) override {
    read(values, [](auto& march, double* into) { return march.outputs(into); });
  }

  void slopes(In direction, std::span<double> values) override {
    check_control(direction);
    read(values, [&](auto& march, double* into) { return march.slopes(direction.data(), into); });
  }

  void gradient(std::span<const double> weights, ScaledLanes& g) override {
    if (!weights.empty()) check_outputs(weights.size());
    fill(
        g, controls_, [&](Floats* into) { return fast_->gradient(weights, into); },
        [&](int lane) { precise_gradient(weights, lane, scratch_); });
  }

  void gradient(std::span<const double> weights, Vector& g) override {
    if (!weights.empty()) check_outputs(weights.size());
    precise_gradient(weights, 0, g);
  }

  void state(ScaledLanes& u) override {
    fill(
        u, shown_, [&](Floats* into) { return fast_->states(into); },
        [&](int lane) { precise_state(lane, scratch_); });
  }

  void state(Vector& u) override { precise_state(0, u); }

 private:
  /// The cells' shares of so small a sum may have underflowed.
  static bool is_beyond_float(double sum) {
    constexpr double least = 1e-25;
    return !std::isfinite(sum) || (sum != 0 && std::abs(sum) < least);
  }

  /// Returns how many of the entries the equation reads.
  Index begin_input(Index given) {
    equation_.check_input(level_, given);
    has_input_ = true;
    control_.clear();
    loaded_lane_ = -1;
    return outline_.inputs;
  }

  void check_outputs(std::size_t given) const {
    require(static_cast<Index>(given) == entries_ * lanes_,
            "{}: the outputs have {} entries, got {}", equation_.name, entries_ * lanes_, given);
  }

  void check_control(In z) const {
    require(z.size() == controls_, "{}: the control needs {} entries, got {}{}", equation_.name,
            controls_, z.size(),
            equation_.time.count() > 1 ? "; in time, the problem's controls are PerPeriod" : "");
  }

  /// Whether any lane's result is float's.
  [[nodiscard]] bool serves_in_float() const {
    require(!control_.empty(), "{}: nothing has been solved yet", equation_.name);
    return simd::any(!is_precise_);
  }

  template <std::invocable<March<double>&, double*> Read>
  void read(std::span<double> values, const Read& from) {
    check_outputs(values.size());
    const simd::Ints failed = serves_in_float() ? from(*fast_, values.data()) : is_precise_;
    for (int lane = 0; lane < lanes_; ++lane) {
      bool is_doubtful = is_precise_[lane] != 0 || failed[lane] != 0;
      for (Index k = 0; k < entries_ && !is_doubtful; ++k)
        is_doubtful = is_beyond_float(values[k * lanes_ + lane]);
      if (!is_doubtful) continue;
      std::vector<double> own(entries_);
      insist(from(precise(lane), own.data()), lane);
      for (Index k = 0; k < entries_; ++k) values[k * lanes_ + lane] = own[k];
    }
  }

  /// `in_double(lane)` leaves its vector in `scratch_`.
  template <std::invocable<Floats*> InFloat>
  void fill(ScaledLanes& into, Index size, const InFloat& in_float, Callback<int> in_double) {
    into.values.resize(size, lanes_);
    into.unit.fill(1);
    const simd::Ints failed =
        serves_in_float() ? in_float(reinterpret_cast<Floats*>(into.values.data())) : is_precise_;
    for (int lane = 0; lane < lanes_; ++lane) {
      if (is_precise_[lane] == 0 && failed[lane] == 0) continue;
      in_double(lane);
      const double largest = dense::largest_magnitude(scratch_);
      const double unit = into.unit[lane] =
          largest > 0 && largest < HUGE_VAL ? std::exp2(std::logb(largest)) : 1;
      for (Index k = 0; k < size; ++k)
        into.values(k, lane) = static_cast<float>(scratch_[k] / unit);
    }
  }

  void insist(bool failed, int lane) const {
    if (failed) throw SolveFailed(precise_->cause(), lane);
  }

  /// Solved for this lane.
  March<double>& precise(int lane) {
    require(!control_.empty(), "{}: nothing has been solved yet", equation_.name);
    if (solved_lane_ == lane) return *precise_;
    solved_lane_ = -1;
    if (loaded_lane_ != lane) load(lane);
    insist(precise_->solve(control_.data(), &precise_loss_), lane);
    solved_lane_ = lane;
    return *precise_;
  }

  void load(int lane) {
    loaded_lane_ = -1;
    std::vector<double> own(outline_.inputs);
    for (Index k = 0; k < outline_.inputs; ++k)
      own[k] = fast_ ? fast_->input()[k][lane] : input_[k * lanes_ + lane];
    if (!precise_ || outline_.changes_shape) {
      precise_.reset();
      precise_ = std::make_unique<March<double>>(equation_.in_double(level_, own), outline_,
                                                 equation_.time, level_);
    }
    std::copy(own.begin(), own.end(), precise_->input());
    precise_->take_input();
    loaded_lane_ = lane;
  }

  void precise_gradient(std::span<const double> weights, int lane, Vector& g) {
    std::vector<double> own;
    for (std::size_t k = lane; k < weights.size(); k += lanes_) own.push_back(weights[k]);
    g.resize(controls_);
    insist(precise(lane).gradient(own, g.data()), lane);
  }

  void precise_state(int lane, Vector& u) {
    u.resize(shown_);
    insist(precise(lane).states(u.data()), lane);
  }

  const SteppedEquation& equation_;
  Outline outline_;
  int level_, lanes_;
  Index controls_, entries_, shown_;  ///< Of all periods.
  std::optional<March<Floats>> fast_;
  std::unique_ptr<March<double>> precise_;
  std::vector<double> input_;  ///< Unless `fast_` holds it.
  std::vector<double> control_;
  simd::Ints is_precise_{};
  int loaded_lane_ = -1, solved_lane_ = -1;  ///< In `precise_`.
  double precise_loss_ = 0;
  bool has_input_ = false;
  Vector scratch_;
};

}  // namespace mlsgd::detail::stepping
