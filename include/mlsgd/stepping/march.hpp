#pragma once

#include <mlsgd/core/buffer.hpp>
#include <mlsgd/core/callback.hpp>
#include <mlsgd/stepping/keeping.hpp>
#include <mlsgd/stepping/scheme.hpp>

namespace mlsgd::detail::stepping {

/// Takes Stages through a Timeline by Alexander's two-stage method (docs/time.md), and back by its
/// exact adjoint. Outputs lie by output, then period, then entry, and controls by period.
template <Number V>
class March {
  static constexpr int lanes = lanes_of<V>;

 public:
  /// It refers to the outline and to the timeline.
  March(std::unique_ptr<Stages<V>> equation, const Outline& outline, const Timeline& time,
        int level)
      : stages_(std::move(equation)),
        outline_(outline),
        time_(time),
        bounds_(time.bounds()),
        size_(outline.size()),
        in_period_(time.steps_in_period(level)),
        keeping_(time, level, static_cast<double>(size_ * sizeof(V))),
        keeps_(time.is_steady() && outline.has_loss),
        kept_(outline.has_loss || outline.outputs_need_states
                  ? static_cast<Index>(keeping_.vectors) * size_
                  : 0),
        u_(size_),
        load_(size_),
        of_period_(outline.changes.size() * lanes),
        outputs_(of_period_.size() * time.count()) {
    for (Buffer<V>* vector : {&initial_, &first_, &history_, &drift_})
      *vector = Buffer<V>(time.is_steady() ? 0 : size_);
    for (const Output& output : outline.outputs) {
      const Index before = std::ssize(places_);
      for (Index e = 0; e < output.entries; ++e)
        places_.push_back({before * time.count() + e, output.entries});
    }
  }

  [[nodiscard]] V* input() { return stages_->input(); }
  [[nodiscard]] const char* cause() const { return stages_->cause; }

  void take_input() {
    stages_->take_input();
    has_initial_ = false;
  }

  /// The control must stay as it is until the next call.
  Mask<V> solve(const double* z, double* losses) {
    z_ = z;
    has_changes_ = false;
    std::fill_n(losses, lanes, 0.0);
    const Mask<V> failed = run(Driven::by_all, z, [&](Index step, const Instant& at, const V* u) {
      if (keeps_) keep(step, at, u);
      if (outline_.has_loss) stages_->add_loss(weight_of(at), losses);
      if (ends_period(at)) read_outputs(at, outputs_.data());
    });
    held_segment_ = 0;
    return failed;
  }

  Mask<V> outputs(double* values) {
    Mask<V> failed{};
    if (!std::exchange(has_changes_, true))
      failed = take_changes(Change::linear) || take_changes(Change::extreme);
    std::copy(outputs_.begin(), outputs_.end(), values);
    return failed;
  }

  /// The outputs' derivatives along a change of the control, for a linear equation.
  Mask<V> slopes(const double* direction, double* values) {
    return outputs_of(Driven::by_control, direction, values);
  }

  /// Of the loss or, with weights, of weights · outputs; in the controls' inner product.
  Mask<V> gradient(std::span<const double> weights, V* g) {
    const Index controls = std::ssize(outline_.weights);
    std::fill_n(g, controls * time_.count(), V{});
    if (weights.empty() && !outline_.has_loss) return Mask<V>{};
    Index periods = time_.count();
    while (!weights.empty() && periods > 0 && !take_weights(weights, periods - 1)) --periods;
    Mask<V> failed{};
    // A solver that is never asked for a gradient keeps nothing.
    if ((weights.empty() || outline_.outputs_need_states) && !std::exchange(keeps_, true))
      failed = run(Driven::by_all, z_,
                   [&](Index step, const Instant& at, const V* u) { keep(step, at, u); });
    std::fill_n(load_.data(), size_, V{});
    stages_->begin();
    V peak{};
    for (Index step = periods * in_period_ - 1; step >= 0 && !are_all(failed); --step) {
      failed = failed || retreat(step, weights);
      drop_faded(load_, peak);
      if (step % in_period_ == 0) take_gradient(step / in_period_, g);
    }
    return failed || stages_->doubts();
  }

  /// See Timeline::shown.
  Mask<V> states(V* shown) {
    const std::vector<Index> periods = time_.shown(outline_.nodes);
    const auto show = [&](Index, const Instant& at, const V* u) {
      if (!ends_period(at) || !std::binary_search(periods.begin(), periods.end(), at.period))
        return;
      for (Index node = 0; node < outline_.nodes; ++node)
        shown = std::copy_n(u + node * outline_.components, outline_.shown_components, shown);
    };
    if (!time_.is_steady() || driven_ != Driven::by_all) return run(Driven::by_all, z_, show);
    show(0, {}, u_.data());
    return Mask<V>{};
  }

 private:
  using Visit = Callback<Index, const Instant&, const V*>;
  struct Place {
    Index first, stride;
  };

  static bool are_all(Mask<V> lanes_that_failed) { return !blocks::any(!lanes_that_failed); }

  [[nodiscard]] Instant instant(Index step, int stage) const {
    if (time_.is_steady()) return {.driven = driven_};
    const Index period = step / in_period_, within = step % in_period_;
    const double length = time_.periods[period] / static_cast<double>(in_period_);
    const double done = static_cast<double>(within) + stage_shares[stage];
    return {bounds_[period] + done * length, 1 / (gamma * length), period, within, stage, driven_};
  }

  [[nodiscard]] double weight_of(const Instant& at) const {
    return time_.is_steady() ? 1 : (at.stage == 0 ? reach : 1) / at.inverse_step;
  }

  [[nodiscard]] bool ends_period(const Instant& at) const {
    return time_.is_steady() || (at.stage == 1 && at.step + 1 == in_period_);
  }

  [[nodiscard]] V* kept(Index number) { return kept_.data() + number * size_; }

  void use_control(const double* z, Index period) {
    stages_->take_control(z != nullptr ? z + period * std::ssize(outline_.weights) : nullptr);
  }

  Mask<V> run(Driven driven, const double* z, Visit visit) {
    driven_ = driven;
    stages_->begin();
    if (time_.is_steady()) {
      use_control(z, 0);
      const Mask<V> failed = stages_->solve(instant(0, 0), nullptr, u_.data());
      visit(0, instant(0, 0), u_.data());
      return failed || stages_->doubts();
    }
    Mask<V> failed{};
    Range steps{0, keeping_.steps};
    if (driven == Driven::by_control) {
      const Index controls = std::ssize(outline_.weights);
      const double* const acts =
          std::find_if(z, z + controls * time_.count(), [](double rate) { return rate != 0; });
      steps.begin = (acts - z) / controls * in_period_;
      std::fill_n(u_.data(), size_, V{});
    } else {
      if (!std::exchange(has_initial_, true)) bad_start_ = stages_->initial_state(initial_.data());
      failed = bad_start_;
      std::copy_n(initial_.data(), size_, u_.data());
    }
    return advance(steps, z, visit, failed) || stages_->doubts();
  }

  Mask<V> advance(Range steps, const double* z, Visit visit, Mask<V> failed) {
    V *const u = u_.data(), *const first = first_.data();
    V *const history = history_.data(), *const drift = drift_.data();
    // A guess that goes on in a straight line could leave a nonlinear equation's domain.
    const V onwards = all<V>(outline_.is_linear ? 1 : 0);
    V peak{};
    for (Index step = steps.begin; step < steps.end && !are_all(failed); ++step) {
      if (step == steps.begin || step % in_period_ == 0) use_control(z, step / in_period_);
      if (step % in_period_ == 0) std::fill_n(drift, size_, V{});
      if (keeps_ && driven_ == Driven::by_all) leave_checkpoint(step);

      for (Index i = 0; i < size_; ++i) first[i] = u[i] + onwards * drift[i];
      failed = failed || stages_->solve(instant(step, 0), u, first);
      if (are_all(failed)) break;
      visit(step, instant(step, 0), first);

      find_history(u, first);
      for (Index i = 0; i < size_; ++i) u[i] = first[i] + onwards * (history[i] - u[i]);
      failed = failed || stages_->solve(instant(step, 1), history, u);
      visit(step, instant(step, 1), u);

      for (Index i = 0; i < size_; ++i) drift[i] = u[i] - history[i];
      if (driven_ == Driven::by_control) drop_faded(u_, peak), drop_faded(drift_, peak);
    }
    return failed;
  }

  void find_history(const V* before, const V* first) {
    V* const history = history_.data();
    for (Index i = 0; i < size_; ++i)
      history[i] = before[i] + all<V>(reach) * (first[i] - before[i]);
  }

  /// `load_` goes from the derivative by the state after a step to that by the state before it.
  Mask<V> retreat(Index step, std::span<const double> weights) {
    const bool needs_states = weights.empty() || outline_.outputs_need_states;
    const auto pull = [&](int stage, const V* history, V* load) {
      const Instant at = instant(step, stage);
      const bool reads = !weights.empty() && ends_period(at) && take_weights(weights, at.period);
      return stages_->pull(at, history, needs_states ? kept(keeping_.state(step, stage)) : nullptr,
                           weights.empty() ? weight_of(at) : 0,
                           std::span(of_period_).first(reads ? of_period_.size() : 0), load);
    };
    if (time_.is_steady()) return pull(0, nullptr, load_.data());

    Mask<V> failed{};
    const V* before = nullptr;
    if (needs_states) {
      const Index segment = keeping_.segment_of(step);
      const Range steps = keeping_.steps_of(segment);
      const bool is_held = segment == held_segment_;
      if (!is_held) failed = recompute(segment);
      if (!is_held || (step + 1) % in_period_ == 0) use_control(z_, step / in_period_);
      before =
          kept(step == steps.begin ? keeping_.checkpoint(segment) : keeping_.state(step - 1, 1));
      find_history(before, kept(keeping_.state(step, 0)));
    }
    V *const load = load_.data(), *const of_first = first_.data();
    failed = failed || pull(1, needs_states ? history_.data() : nullptr, load);
    for (Index i = 0; i < size_; ++i) of_first[i] = all<V>(reach) * load[i];
    failed = failed || pull(0, before, of_first);
    for (Index i = 0; i < size_; ++i) load[i] = of_first[i] + all<V>(1 - reach) * load[i];
    return failed;
  }

  void leave_checkpoint(Index step) {
    const Index segment = keeping_.segment_of(step);
    if (step != keeping_.steps_of(segment).begin) return;
    std::copy_n(u_.data(), size_, kept(keeping_.checkpoint(segment)));
    std::copy_n(drift_.data(), size_, kept(keeping_.checkpoint(segment) + 1));
  }

  void keep(Index step, const Instant& at, const V* u) {
    if (keeping_.segment_of(step) == 0) std::copy_n(u, size_, kept(keeping_.state(step, at.stage)));
  }

  Mask<V> recompute(Index segment) {
    driven_ = Driven::by_all;
    held_segment_ = segment;
    std::copy_n(kept(keeping_.checkpoint(segment)), size_, u_.data());
    std::copy_n(kept(keeping_.checkpoint(segment) + 1), size_, drift_.data());
    const auto keep_all = [&](Index step, const Instant& at, const V* u) {
      std::copy_n(u, size_, kept(keeping_.state(step, at.stage)));
    };
    return advance(keeping_.steps_of(segment), z_, keep_all, Mask<V>{});
  }

  /// What has died away would soon be subnormal in float.
  void drop_faded(Buffer<V>& vector, V& peak) const {
    constexpr double faded = 1e-9;
    if (lanes == 1 || time_.is_steady()) return;
    Magnitudes<V> found;
    found.include(vector.data(), size_);
    peak = blocks::larger(peak, found.size());
    const Mask<V> gone = found.size() > 0 && found.size() < all<V>(faded) * peak;
    for (Index i = 0; blocks::any(gone) && i < size_; ++i) vector[i] = gone ? V{} : vector[i];
  }

  void take_gradient(Index period, V* g) {
    const std::span<const double> weights = outline_.weights;
    const double duration = time_.is_steady() ? 1 : time_.periods[period];
    g += period * std::ssize(weights);
    stages_->take_slopes(g);
    for (std::size_t k = 0; k < weights.size(); ++k)
      g[k] = weights[k] > 0 ? g[k] * all<V>(1 / (duration * weights[k])) : V{};
  }

  [[nodiscard]] Index place_of(Index entry, Index period) const {
    return (places_[entry].first + period * places_[entry].stride) * lanes;
  }

  void read_outputs(const Instant& at, double* values) {
    if (places_.empty()) return;
    stages_->read_outputs(of_period_.data());
    for (Index e = 0; e < std::ssize(places_); ++e)
      std::copy_n(&of_period_[e * lanes], lanes, values + place_of(e, at.period));
  }

  /// Into `of_period_`. Returns whether any is not 0.
  bool take_weights(std::span<const double> weights, Index period) {
    for (Index e = 0; e < std::ssize(places_); ++e)
      std::copy_n(&weights[place_of(e, period)], lanes, &of_period_[e * lanes]);
    return std::count(of_period_.begin(), of_period_.end(), 0.0) < std::ssize(of_period_);
  }

  Mask<V> outputs_of(Driven driven, const double* z, double* values) {
    std::fill_n(values, outputs_.size(), 0.0);
    return run(driven, z, [&](Index, const Instant& at, const V*) {
      if (ends_period(at)) read_outputs(at, values);
    });
  }

  /// A linear output's change is the control's own effect, which loses no digits to a difference.
  Mask<V> take_changes(Change kind) {
    const std::vector<Change>& changes = outline_.changes;
    if (std::find(changes.begin(), changes.end(), kind) == changes.end()) return Mask<V>{};
    std::vector<double> other(outputs_.size());
    const bool is_linear = kind == Change::linear;
    const Mask<V> failed = is_linear ? outputs_of(Driven::by_control, z_, other.data())
                                     : outputs_of(Driven::by_data, nullptr, other.data());
    for (Index e = 0; e < std::ssize(changes); ++e) {
      for (Index k = 0; changes[e] == kind && k < time_.count() * lanes; ++k) {
        const Index at = place_of(e, k / lanes) + k % lanes;
        outputs_[at] = is_linear ? other[at] : outputs_[at] - other[at];
      }
    }
    return failed;
  }

  std::unique_ptr<Stages<V>> stages_;
  const Outline& outline_;
  const Timeline& time_;
  std::vector<double> bounds_;
  Index size_, in_period_;
  Keeping keeping_;
  bool keeps_;
  Buffer<V> kept_, u_, load_, initial_, first_, history_, drift_;
  std::vector<Place> places_;
  std::vector<double> of_period_, outputs_;
  const double* z_ = nullptr;
  Driven driven_ = Driven::by_all;
  Index held_segment_ = 0;
  bool has_initial_ = false, has_changes_ = false;
  Mask<V> bad_start_{};
};

}  // namespace mlsgd::detail::stepping
