#pragma once

#include <mlsgd/form/derived.hpp>

namespace mlsgd::detail::forms {

/// Solves in float, and then in double each lane that float could not.
class LanesThenDouble final : public Solving {
  using Floats = simd::Floats;

 public:
  LanesThenDouble(const DerivedForm& form, int level, int lanes)
      : form_(form),
        plan_(form.plan),
        level_(level),
        lanes_(lanes),
        nodes_(form.definition.geometry->nodes(level)),
        components_(form.definition.controls.components),
        weights_(form.definition.controls.weights(level)),
        wells_(form.wells(level)) {
    require(lanes == 1 || lanes == simd::width, "weak form: the lanes must be 1 or {}, got {}",
            simd::width, lanes);
    require(
        wells_ != nullptr || components_ == 0 || std::ssize(weights_) == components_ * nodes_,
        "weak form: the control needs {} entries for each node of level {}, got {} for {} nodes",
        components_, level, weights_.size(), nodes_);
    for (std::size_t k = 1; k < plan_.figures.size(); ++k)
      entries_ += plan_.figures[k].output.entries;
    if (lanes > 1 && !form.definition.needs_double())
      fast_.emplace(plan_, form.in_lanes(level), components_, plan_.statement.options.tolerance,
                    form.definition.make_in_lanes);
  }

  void take_input(const Lanes& y) override {
    require(y.lanes() == lanes_, "weak form: the solver has {} lanes, but its input {}", lanes_,
            y.lanes());
    const Index count = begin_input(y.size()) * lanes_;
    if (fast_) {
      std::memcpy(fast_->input.data(), y.data(), count * sizeof(float));
    } else {
      input_.assign(y.data(), y.data() + count);
    }
  }

  void take_input(std::span<const double> y) override {
    require(lanes_ == 1, "weak form: a solver in lanes takes solve_lanes");
    input_.assign(y.begin(), y.begin() + begin_input(std::ssize(y)));
  }

  void solve(In z, std::span<double> losses) override {
    require(has_input_, "weak form: there is no input to solve again");
    require(std::ssize(losses) >= lanes_, "weak form: the losses need {} entries", lanes_);
    take_control(z);
    solved_lane_ = -1;
    is_precise_.fill(!fast_);
    if (fast_) {
      note(fast_->solve(std::exchange(is_new_input_, false)));
      fast_->measure(0, losses.data());
    }
    for (int lane = 0; lane < lanes_; ++lane) {
      is_precise_[lane] = is_precise_[lane] || is_beyond_float(losses[lane]);
      if (is_precise_[lane]) precise(lane).measure(0, &losses[lane]);
    }
  }

  void outputs(std::span<double> values) override {
    check_outputs(values.size());
    for (int k = 1, first = 0; fast_ && first < entries_;
         first += static_cast<int>(plan_.figures[k++].output.entries))
      fast_->measure(k, &values[first * lanes_]);
    for (int lane = 0; lane < lanes_; ++lane) {
      bool is_doubtful = is_precise_[lane];
      for (Index k = 0; k < entries_ && !is_doubtful; ++k)
        is_doubtful = is_beyond_float(values[k * lanes_ + lane]);
      if (!is_doubtful) continue;
      std::vector<double> own(entries_);
      for (int k = 1, first = 0; first < entries_;
           first += static_cast<int>(plan_.figures[k++].output.entries))
        precise(lane).measure(k, &own[first]);
      for (Index k = 0; k < entries_; ++k) values[k * lanes_ + lane] = own[k];
    }
  }

  void gradient(std::span<const double> weights, ScaledLanes& g) override {
    if (!weights.empty()) check_outputs(weights.size());
    g.values.resize(std::ssize(weights_), lanes_);
    g.unit.fill(1);
    simd::Ints failed{};
    if (fast_) {
      failed = fast_->find_slopes(weights);
      read_gradient(*fast_, reinterpret_cast<Floats*>(g.values.data()));
    }
    for (int lane = 0; lane < lanes_; ++lane) {
      if (!is_precise_[lane] && failed[lane] == 0) continue;
      precise_gradient(weights, lane, scratch_);
      insert(scratch_, lane, g);
    }
  }

  void gradient(std::span<const double> weights, Vector& g) override {
    if (!weights.empty()) check_outputs(weights.size());
    precise_gradient(weights, 0, g);
  }

  void state(ScaledLanes& u) override {
    u.values.resize(plan_.statement.own_components * nodes_, lanes_);
    u.unit.fill(1);
    if (fast_) read_state(*fast_, reinterpret_cast<Floats*>(u.values.data()));
    for (int lane = 0; lane < lanes_; ++lane) {
      if (!is_precise_[lane]) continue;
      scratch_.resize(u.values.size());
      read_state(precise(lane), scratch_.data());
      insert(scratch_, lane, u);
    }
  }

  void state(Vector& u) override {
    u.resize(plan_.statement.own_components * nodes_);
    read_state(precise(0), u.data());
  }

 private:
  /// The cells' shares of so small a sum may have underflowed.
  static bool is_beyond_float(double sum) {
    constexpr double least = 1e-25;
    return !std::isfinite(sum) || (sum != 0 && std::abs(sum) < least);
  }

  /// Returns how many of the entries the form reads.
  Index begin_input(Index given) {
    const Index needed = plan_.fields * nodes_ + plan_.parameters;
    // Further fields may follow, or a few further parameters. Anything else would be misread.
    const bool fits =
        given == needed || (plan_.parameters > 0 ? given < (plan_.fields + 1) * nodes_
                                                 : plan_.fields == 0 || given % nodes_ == 0);
    require(given >= needed && fits,
            "weak form: it reads {} field(s) of {} nodes and {} parameter(s), but the sampler "
            "gives {} numbers",
            plan_.fields, nodes_, plan_.parameters, given);
    has_input_ = is_new_input_ = true;
    loaded_lane_ = -1;
    return needed;
  }

  void check_outputs(std::size_t given) const {
    require(static_cast<Index>(given) == entries_ * lanes_,
            "weak form: the outputs have {} entries, got {}", entries_ * lanes_, given);
  }

  void take_control(In z) {
    require(z.size() == std::ssize(weights_), "weak form: the control needs {} entries, got {}",
            weights_.size(), z.size());
    if (std::equal(last_control_.begin(), last_control_.end(), z.data(), z.data() + z.size()))
      return;
    last_control_.assign(z.data(), z.data() + z.size());
    control_.assign(components_ * nodes_ + plan_.rates, 0);
    if (wells_ != nullptr) wells_->add(z, control_.data());
    for (Index k = 0; wells_ == nullptr && k < std::ssize(control_); ++k)
      control_[k] = weights_[k] > 0 ? z[k] : 0;
    for (Index k = 0; fast_ && k < std::ssize(control_); ++k)
      fast_->control[k] = blocks::all<Floats>(control_[k]);
  }

  void note(simd::Ints failed) {
    for (int lane = 0; lane < lanes_; ++lane) is_precise_[lane] = failed[lane] != 0;
  }

  /// Solved for this lane.
  Sample<double>& precise(int lane) {
    constexpr double usual_in_double = 1e-7;
    require(!last_control_.empty(), "weak form: nothing has been solved yet");
    if (!precise_)
      precise_ = std::make_unique<Sample<double>>(
          plan_, form_.in_double(level_), components_,
          std::min(plan_.statement.options.tolerance, usual_in_double),
          form_.definition.make_in_double);
    if (solved_lane_ == lane) return *precise_;
    const bool is_new = std::exchange(loaded_lane_, lane) != lane;
    for (Index k = 0; is_new && k < precise_->input.size(); ++k)
      precise_->input[k] = fast_ ? fast_->input[k][lane] : input_[k * lanes_ + lane];
    std::copy(control_.begin(), control_.end(), precise_->control.data());
    solved_lane_ = -1;
    if (precise_->solve(is_new)) throw SolveFailed(precise_->cause, lane);
    solved_lane_ = lane;
    return *precise_;
  }

  void precise_gradient(std::span<const double> weights, int lane, Vector& g) {
    std::vector<double> own;
    for (std::size_t k = lane; k < weights.size(); k += lanes_) own.push_back(weights[k]);
    Sample<double>& sample = precise(lane);
    if (sample.find_slopes(own)) throw SolveFailed(sample.cause, lane);
    g.resize(std::ssize(weights_));
    read_gradient(sample, g.data());
  }

  /// In the control space's inner product.
  template <Number V>
  void read_gradient(const Sample<V>& sample, V* g) const {
    const Index size = std::ssize(weights_);
    const bool is_nodal = components_ > 0 && wells_ == nullptr;
    if (!is_nodal) std::fill_n(g, size, V{});
    if (wells_ != nullptr) wells_->project(sample.slopes.data(), g);
    for (Index k = 0; k < plan_.rates * blocks::lanes_of<V>; ++k) {
      const auto lane = static_cast<int>(k % blocks::lanes_of<V>);
      blocks::set_lane(g[k / blocks::lanes_of<V>], lane,
                       sample.rate_slope(k / blocks::lanes_of<V>, lane));
    }
    const V* const slopes = is_nodal ? sample.slopes.data() : g;
    for (Index k = 0; k < size; ++k)
      g[k] = weights_[k] > 0 ? slopes[k] * blocks::all<V>(1 / weights_[k]) : V{};
  }

  template <Number V>
  void read_state(const Sample<V>& sample, V* u) const {
    for (Index node = 0; node < nodes_; ++node) {
      for (int c = 0; c < plan_.statement.own_components; ++c) *u++ = sample.state(c, node);
    }
  }

  static void insert(const Vector& values, int lane, ScaledLanes& into) {
    double largest = 0;
    for (const double value : values) largest = std::max(largest, std::abs(value));
    const double unit = into.unit[lane] =
        largest > 0 && largest < HUGE_VAL ? std::exp2(std::logb(largest)) : 1;
    for (Index k = 0; k < values.size(); ++k)
      into.values(k, lane) = static_cast<float>(values[k] / unit);
  }

  const DerivedForm& form_;
  const Plan& plan_;
  int level_, lanes_;
  Index nodes_;
  int components_;
  Index entries_ = 0;  ///< Of all outputs.
  std::span<const double> weights_;
  const WellShapes* wells_;
  std::optional<Sample<Floats>> fast_;
  std::unique_ptr<Sample<double>> precise_;
  std::vector<double> input_;  ///< Unless `fast_` holds it.
  std::vector<double> last_control_, control_;
  std::array<bool, max_lanes> is_precise_{};
  int loaded_lane_ = -1, solved_lane_ = -1;  ///< In `precise_`.
  bool has_input_ = false, is_new_input_ = false;
  Vector scratch_;
};

inline std::unique_ptr<Solving> DerivedForm::make(int level, int lanes) const {
  return std::make_unique<LanesThenDouble>(*this, level, lanes);
}

MLSGD_ENTRY std::shared_ptr<const Derived> derive(Definition definition) {
  return std::make_shared<const DerivedForm>(std::move(definition));
}

}  // namespace mlsgd::detail::forms
