#pragma once

#include <mlsgd/linalg/solver_options.hpp>
#include <mlsgd/pde/varying/loss.hpp>
#include <mlsgd/pde/varying/outputs.hpp>

namespace mlsgd::detail::varied {

/// The bundled equation, as a March needs it. With the storage S and the stiffness A, a stage is
///
///     inverse_step S (u - history) + A u = load + control's load.
template <Number V>
class DiffusionStages final : public stepping::Stages<V> {
  using Mask = blocks::Mask<V>;
  using Node = blocks::Block<V, 1>;
  static constexpr int lanes = blocks::lanes_of<V>;

 public:
  DiffusionStages(std::shared_ptr<const LevelTables> tables, const Timeline& time, double tolerance)
      : tables_(std::move(tables)),
        nodes_(tables_->nodes),
        tolerance_(tolerance),
        terms_(*tables_),
        outputs_(terms_, time.count()),
        linear_(blocks::make_linear_solver_of<V, 1>(tables_->shape)),
        control_load_(nodes_),
        rest_(nodes_),
        change_(nodes_),
        adjoint_sum_(nodes_),
        slopes_(tables_->controls),
        adjoints_{Buffer<V>(nodes_), Buffer<V>(time.is_steady() ? 0 : nodes_)} {
    if (tables_->mass.size > 0) loss_ = std::make_unique<SampleLoss<V>>(terms_);
  }

  V* input() override { return terms_.input.data(); }
  void take_input() override { terms_.take_input(); }

  void take_control(const double* z) override {
    z_ = z;
    std::fill(control_load_.begin(), control_load_.end(), 0.0);
    if (z == nullptr) return;
    for (const auto& [control, node, load] : tables_->control_loads)
      control_load_[node] += load * z[control];
  }

  void begin() override {
    of_states_ = of_adjoints_ = {};
    is_pulling_ = false;
  }

  [[nodiscard]] Mask doubts() const override {
    if (lanes == 1) return Mask{};
    return is_pulling_ ? of_adjoints_.are_extreme()
                       : of_states_.are_extreme() || of_states_.are_flat();
  }

  Mask initial_state(V* u) override {
    take_control(nullptr);
    if (!tables_->initial) return solve({.driven = Driven::by_data}, nullptr, u);
    move_to({});
    Evaluated<V> initial(*tables_->initial);
    initial.update(terms_.moments, Varies::with_both);
    for (Index i = 0; i < nodes_; ++i) u[i] = initial[i];
    return Mask{};
  }

  Mask solve(const Instant& at, const V* history, V* u) override {
    move_to(at);
    history_ = history, u_ = u;
    if (history == nullptr) std::fill_n(u, nodes_, V{});
    for (Index k = 0; k < std::ssize(tables_->fixed); ++k) {
      const FixedNode& fixed = tables_->fixed[k];
      u[fixed.node] = (at.driven != Driven::by_control ? terms_.prescribed[k] : V{}) +
                      blocks::all<V>(fixed.controlled && z_ != nullptr ? z_[fixed.node] : 0);
    }
    Mask failed = correct(u, blocks::everywhere<V>());
    if (history == nullptr && loss_ && at.driven == Driven::by_all)
      failed = failed || correct(u, !failed && nears_target(u));
    return noted(failed, u, of_states_);
  }

  void add_loss(double weight, double* losses) override {
    const auto found = loss_->evaluate(u_, rest_.data());
    for (int lane = 0; lane < lanes; ++lane) losses[lane] += weight * found[lane];
  }

  void read_outputs(double* values) override { outputs_.read(at_, history_, u_, z_, values); }

  Mask pull(const Instant& at, const V* /*history*/, const V* u, double loss_weight,
            std::span<const double> weights, V* load) override {
    if (!std::exchange(is_pulling_, true)) start_pulling();
    move_to(at);
    V *const rest = rest_.data(), *const adjoint = adjoints_[at.stage].data();
    if (loss_weight != 0) {
      loss_->evaluate(u, rest);
      for (Index i = 0; i < nodes_; ++i) load[i] += blocks::all<V>(loss_weight) * rest[i];
    }
    for (const FixedNode& fixed : tables_->fixed) adjoint[fixed.node] = V{};
    by_history_.resize(weights.empty() ? 0 : nodes_);
    if (!weights.empty()) outputs_.pull(at, weights, load, by_history_.data(), slopes_.data());

    // The same stage of the last step is the first guess, so that errors do not add up.
    const auto find_rest = [&] {
      linear_->multiply(adjoint, rest);
      for (Index i = 0; i < nodes_; ++i) rest[i] = load[i] - rest[i];
    };
    if (at.inverse_step > 0) find_rest();
    const Mask failed = linear_->solve(at.inverse_step > 0 ? rest : load, change_.data(), true,
                                       blocks::all<V>(tolerance_), blocks::everywhere<V>());
    for (Index i = 0; i < nodes_; ++i) adjoint_sum_[i] += adjoint[i] += change_[i];
    if (tables_->control_loads.empty()) {
      find_rest();
      for (const FixedNode& fixed : tables_->fixed) {
        if (fixed.controlled) slopes_[fixed.node] += rest[fixed.node];
      }
    }
    const V inverse_step = blocks::all<V>(at.inverse_step);
    for (Index i = 0; i < nodes_; ++i) load[i] = inverse_step * terms_.storage[i] * adjoint[i];
    for (Index i = 0; i < std::ssize(by_history_); ++i) load[i] += by_history_[i];
    by_history_.clear();
    return noted(failed, adjoint, of_adjoints_);
  }

  void take_slopes(V* slopes) override {
    std::copy_n(slopes_.data(), slopes_.size(), slopes);
    for (const auto& [control, node, load] : tables_->control_loads)
      slopes[control] += blocks::all<V>(load) * adjoint_sum_[node];
    clear(slopes_), clear(adjoint_sum_);
  }

 private:
  static void clear(Buffer<V>& values) { std::fill_n(values.data(), values.size(), V{}); }

  void start_pulling() {
    for (Buffer<V>* values : {&slopes_, &adjoint_sum_, &adjoints_[0], &adjoints_[1]})
      clear(*values);
  }

  /// One set-up serves all stages of a length, unless the coefficients change in time.
  void move_to(const Instant& at) {
    const bool is_new = terms_.move_to(at.time) || at.inverse_step != at_.inverse_step;
    at_ = at;
    has_matrix_ = has_matrix_ && !is_new;
    if (at.inverse_step == 0 && tables_->initial) return;
    if (std::exchange(has_matrix_, true)) return;
    const auto matrix = linear_->clear();
    std::copy_n(terms_.stiffness.below[0].at, terms_.stiffness.below.size(), matrix.below);
    for (Index i = 0; i < nodes_; ++i)
      matrix.sums[i] = terms_.shift[i] + blocks::all<V>(at.inverse_step) * terms_.storage[i];
    linear_->set_up();
  }

  /// A solve's error is relative to the change of its first guess. That is as large as the state
  /// where the boundary has just jumped, and later in a period it falls with the square of the
  /// step.
  [[nodiscard]] double tolerance_now() const {
    constexpr double most_easing = 10;
    if (at_.step == 0) return tolerance_ / (tables_->is_lifted ? std::sqrt(tables_->across) : 1);
    return tolerance_ * std::min(static_cast<double>(at_.step), most_easing);
  }

  Mask correct(V* u, Mask wanted) {
    if (!blocks::any(wanted)) return Mask{};
    V* const rest = rest_.data();
    terms_.stiffness.apply(reinterpret_cast<const Node*>(u), reinterpret_cast<Node*>(rest));
    const bool loads = at_.driven != Driven::by_control && !terms_.load.is_zero();
    const V inverse_step = blocks::all<V>(at_.inverse_step);
    for (Index i = 0; i < nodes_; ++i) {
      rest[i] = blocks::all<V>(control_load_[i]) + (loads ? terms_.load[i] : V{}) - rest[i];
      if (history_ != nullptr) rest[i] -= inverse_step * terms_.storage[i] * (u[i] - history_[i]);
    }
    const Mask failed =
        linear_->solve(rest, change_.data(), false, blocks::all<V>(tolerance_now()), wanted);
    for (Index i = 0; i < nodes_; ++i) u[i] += wanted ? change_[i] : V{};
    return failed;
  }

  /// There the state's error must be small beside the misfit.
  Mask nears_target(const V* u) {
    constexpr double near = 1e-2;
    const auto losses = loss_->evaluate(u, rest_.data());
    V margin{};
    for (int lane = 0; lane < lanes; ++lane)
      blocks::set_lane(margin, lane, losses[lane] < near * loss_->at_rest(lane) ? 1 : 0);
    return margin > 0;
  }

  Mask noted(Mask failed, const V* found, stepping::Magnitudes<V>& seen) {
    seen.include(found, nodes_);
    failed = failed || seen.are_no_numbers();
    if (blocks::any(failed))
      this->cause =
          "the equation's matrix is singular, or the field, the control or the state is not finite";
    return failed;
  }

  std::shared_ptr<const LevelTables> tables_;
  Index nodes_;
  double tolerance_;
  SampleTerms<V> terms_;
  SampleOutputs<V> outputs_;
  std::unique_ptr<SampleLoss<V>> loss_;
  std::unique_ptr<blocks::LinearSolver<V>> linear_;
  std::vector<double> control_load_;
  Buffer<V> rest_, change_, adjoint_sum_, slopes_;
  std::array<Buffer<V>, 2> adjoints_;  ///< For each stage.
  std::vector<V> by_history_;
  Instant at_;
  const V *history_ = nullptr, *u_ = nullptr;
  const double* z_ = nullptr;
  stepping::Magnitudes<V> of_states_, of_adjoints_;
  bool has_matrix_ = false, is_pulling_ = false;
};

}  // namespace mlsgd::detail::varied
