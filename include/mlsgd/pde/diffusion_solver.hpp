#pragma once

#include <cstring>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/pde/fast_sample.hpp>
#include <mlsgd/pde/output_reader.hpp>
#include <mlsgd/pde/precise_sample.hpp>
#include <mlsgd/simd/extremes.hpp>

namespace mlsgd {

/// Solves the bundled equation on one level: a PDESolver of nodal y, and a LaneSolver. With several
/// independent fields, y holds one after the other.
///
/// It works in float. A sample that float cannot resolve goes on in double, whatever its lane's
/// mates do. On a team its methods are collective, and SolveFailed is thrown on all ranks alike.
class DiffusionSolver {
 public:
  /// What a factory hands over.
  struct Parts {
    std::shared_ptr<const void> problem;  ///< Keeps alive what the rest refers to.
    std::function<std::unique_ptr<detail::FastSample>()> make_fast;  ///< Empty if float is no use.
    std::function<const detail::PreciseLevel&()> precise_level;
    Placement placement;
    SolverOptions options;
    detail::Partition nodes;
    /// Whether the fast sample works on whole vectors, and the controls are whole too.
    bool whole = false;
    std::optional<Index> wells;
    int fields = 1;
    double datum = 0;
    std::function<const detail::OutputTable&()> output_table{};
  };

  explicit DiffusionSolver(Parts parts) : parts_(std::move(parts)) {
    detail::require(lanes() == 1 || lanes() == detail::simd::width,
                    "the solver works in 1 or {} lanes, not {}", detail::simd::width, lanes());
    if (parts_.make_fast) fast_ = parts_.make_fast();
  }

  /// A promise that y and z stay as they are until the gradient has been taken, which saves copies.
  void borrow_inputs() { borrows_ = true; }

  /// The next solve and its gradient may start from the last ones of `coarse`, which must be one
  /// level down, have as many lanes, and stay as it is until then.
  void start_from(const DiffusionSolver& coarse) {
    detail::require(coarse.parts_.problem == parts_.problem && coarse.level() + 1 == level() &&
                        coarse.lanes() == lanes(),
                    "start_from needs a solver of the same problem and lanes, one level down");
    guide_ = coarse.holds_ == Holds::adjoint ? coarse.fast_.get() : nullptr;
  }

  double solve(In y, In z);

  void solve_lanes(const Lanes& y, In z, std::span<double> losses);

  /// See SolvesAgain.
  double solve_again(In z);

  void solve_lanes_again(In z, std::span<double> losses);

  void gradient_lanes(ScaledLanes& g);

  void gradient(Out g);

  /// The gradient of Σ weights_i u_i at the last solve, for any number of weights. Read the state
  /// and the loss's own gradient first.
  void gradient_of(In weights, Out g);

  void gradient_lanes_of(In weights, ScaledLanes& g);

  /// See HasOutputs.
  void outputs(Out values);
  void outputs_lanes(std::span<double> values);
  void output_slopes_lanes(In direction, std::span<double> values);
  void output_gradient(In weights, Out g);
  void output_gradient_lanes(std::span<const double> weights, ScaledLanes& g);

  /// The state less the factory's `datum()`, which float holds to all its digits.
  void state_from_datum(ScaledLanes& u);

  void state_lanes(ScaledLanes& u);

  void state(Vector& u);

  /// Of the last linear solve: the state's after `solve`, and the adjoint's after `gradient`.
  [[nodiscard]] int iterations(int lane = 0) const {
    return in_double(lane) ? in_double_[lane]->iterations : fast_->iterations(lane);
  }

  /// Whether a lane's sample has gone on in double.
  [[nodiscard]] bool in_double(int lane = 0) const {
    require_solved();
    detail::require(lane >= 0 && lane < lanes(), "there is no lane {} among {}", lane, lanes());
    return in_double_[lane].has_value();
  }

 private:
  enum class Holds : std::uint8_t { nothing, state, adjoint, other_adjoint, failure };

  [[nodiscard]] int level() const { return parts_.placement.level; }
  [[nodiscard]] int lanes() const { return parts_.placement.lanes; }
  [[nodiscard]] const Team& team() const { return parts_.placement.team; }
  [[nodiscard]] Range own() const { return parts_.nodes[team().rank()]; }
  [[nodiscard]] Range controls() const {
    return has_whole_controls() ? Range{0, parts_.wells.value_or(nodes())} : own();
  }
  [[nodiscard]] Index nodes() const { return parts_.nodes.back().end; }
  [[nodiscard]] bool has_whole_controls() const { return parts_.wells || parts_.whole; }
  [[nodiscard]] bool gathers() const { return parts_.whole && team().size() > 1; }

  [[nodiscard]] bool any_in_float() const {
    return std::count(in_double_.begin(), in_double_.begin() + lanes(), std::nullopt) > 0;
  }

  void keep_control(In z) {
    detail::require_entries(z.size(), controls().size(), level());
    if (!borrows_) kept_z_ = detail::dense::copy_of(z);
    z_ = borrows_ ? z.data() : nullptr;
  }

  void solve_any(In z, std::span<double> losses, bool same_field);

  /// Of all ranks, where there are several.
  const Lanes& whole_fields();
  void whole_state(ScaledLanes& u);
  /// Finds `response_`, the change of the state along a direction of the control.
  void respond(In direction);
  /// Solves for the last control again, if `respond` has replaced its state.
  void come_back();
  void require_outputs(std::size_t entries) const;
  /// Those in double too, whose answers it drops.
  detail::LaneSet with_precise_lanes(detail::LaneSet hard);

  /// Lane 0's, in double where it has that.
  void read_gradient(Out g) const;

  /// Completes the lanes that are in double.
  void write_precise_gradients(ScaledLanes& g) const;

  /// Every rank of a team solves the whole sample.
  void take_over(detail::LaneSet hard, const std::function<Vector(int lane)>& weights = {});

  [[nodiscard]] const Lanes& field() const { return y_ != nullptr ? *y_ : kept_y_; }

  [[nodiscard]] bool repeats_first(int lane) const;

  [[nodiscard]] Vector whole_field(int lane) const;

  [[nodiscard]] Vector whole_control(const double* part) const;
  [[nodiscard]] const double* control() const { return z_ != nullptr ? z_ : kept_z_.data(); }

  static void write_lane(const Vector& whole, Range part, int lane, ScaledLanes& out);

  void require_solved() const {
    detail::require(holds_ != Holds::nothing && holds_ != Holds::failure,
                    "the solver has no result: a call of solve must succeed first");
  }

  Parts parts_;
  std::unique_ptr<detail::FastSample> fast_;
  const detail::FastSample* guide_ = nullptr;
  std::array<std::optional<detail::PreciseAnswer>, detail::max_lanes> in_double_;
  Holds holds_ = Holds::nothing;
  bool gave_up_ = false;
  // The adjoint may still need the inputs: borrowed ones, or else copies.
  bool borrows_ = false;
  const Lanes* y_ = nullptr;
  const double* z_ = nullptr;
  double y_offset_ = 0;
  Lanes kept_y_;
  Lanes whole_y_;
  Vector kept_z_;
  std::optional<Vector> exact_y_;
  ScaledLanes buffer_;

  detail::OutputReader reader_;
  bool has_read_ = false;
  ScaledLanes response_;
  Vector probe_;
  std::optional<Vector> own_z_;  ///< While the solver holds a probe's state.
};

#if MLSGD_DEFINES_ENTRIES
MLSGD_ENTRY double DiffusionSolver::solve(In y, In z) {
  detail::require_entries(y.size(), parts_.fields * own().size(), level());
  // Float then keeps the differences, whatever the mean.
  const bool counts = y.size() > 0 && !(parts_.whole && own().begin > 0);
  const double offset = team().max(counts && std::isfinite(y[0]) ? y[0] : -HUGE_VAL);
  exact_y_ = detail::dense::copy_of(y);
  kept_y_.resize(y.size(), lanes());
  for (Index i = 0; i < y.size(); ++i)
    std::fill_n(&kept_y_(i, 0), lanes(), static_cast<float>(y[i] - offset));
  y_ = nullptr;
  y_offset_ = offset;
  std::array<double, detail::max_lanes> losses{};
  solve_any(z, losses, false);
  return losses[0];
}

MLSGD_ENTRY double DiffusionSolver::solve_again(In z) {
  std::array<double, detail::max_lanes> losses{};
  solve_lanes_again(z, losses);
  return losses[0];
}

MLSGD_ENTRY void DiffusionSolver::solve_lanes_again(In z, std::span<double> losses) {
  require_solved();
  detail::require(std::ssize(losses) >= lanes(),
                  "the solver works in {} lanes, but there is room for {} losses", lanes(),
                  losses.size());
  solve_any(z, losses, true);
}

MLSGD_ENTRY void DiffusionSolver::solve_lanes(const Lanes& y, In z, std::span<double> losses) {
  detail::require(y.lanes() == lanes() && std::ssize(losses) >= lanes(),
                  "the solver works in {} lanes, but y has {} and there is room for {} losses",
                  lanes(), y.lanes(), losses.size());
  detail::require_entries(y.size(), parts_.fields * own().size(), level());
  exact_y_.reset();
  y_ = borrows_ ? &y : nullptr;
  if (!borrows_) {
    kept_y_.resize(y.size(), lanes());
    std::copy_n(y.data(), y.size() * lanes(), kept_y_.data());
  }
  y_offset_ = 0;
  solve_any(z, losses, false);
}

MLSGD_ENTRY void DiffusionSolver::gradient_lanes(ScaledLanes& g) {
  require_solved();
  detail::require(holds_ != Holds::other_adjoint,
                  "the loss's gradient must be read before any other");
  come_back();
  holds_ = Holds::failure;
  g.values.resize(controls().size(), lanes());
  if (any_in_float()) take_over(fast_->gradient(g));
  write_precise_gradients(g);
  holds_ = Holds::adjoint;
}

MLSGD_ENTRY void DiffusionSolver::gradient_lanes_of(In weights, ScaledLanes& g) {
  require_solved();
  detail::require_entries(weights.size(), own().size(), level());
  detail::require(!team().any(!detail::dense::all_finite(weights)),
                  "gradient_of: the weights are not finite");
  holds_ = Holds::failure;
  std::optional<Vector> gathered;
  const auto whole = [&]() -> const Vector& {
    if (gathered) return *gathered;
    std::copy_n(weights.data(), own().size(), gathered.emplace(nodes()).data() + own().begin);
    team().all_gather(gathered->data(), parts_.nodes);
    return *gathered;
  };
  g.values.resize(controls().size(), lanes());
  detail::LaneSet hard = detail::LaneSet().set();
  if (any_in_float())
    hard = gathers() ? fast_->gradient_of(whole(), g) : fast_->gradient_of(weights, g);
  take_over(with_precise_lanes(hard), [&](int /*lane*/) { return whole(); });
  write_precise_gradients(g);
  holds_ = Holds::other_adjoint;
}

MLSGD_ENTRY void DiffusionSolver::write_precise_gradients(ScaledLanes& g) const {
  for (int lane = 0; lane < lanes(); ++lane) {
    if (in_double_[lane]) write_lane(in_double_[lane]->gradient, controls(), lane, g);
  }
}

MLSGD_ENTRY void DiffusionSolver::gradient(Out g) {
  require_solved();
  detail::require_entries(g.size(), controls().size(), level());
  gradient_lanes(buffer_);
  read_gradient(g);
}

MLSGD_ENTRY void DiffusionSolver::gradient_of(In weights, Out g) {
  detail::require_entries(g.size(), controls().size(), level());
  gradient_lanes_of(weights, buffer_);
  read_gradient(g);
}

MLSGD_ENTRY void DiffusionSolver::read_gradient(Out g) const {
  for (Index i = 0; i < g.size(); ++i)
    g[i] = in_double_[0] ? in_double_[0]->gradient[controls().begin + i] : buffer_(i, 0);
}

MLSGD_ENTRY void DiffusionSolver::state_from_datum(ScaledLanes& u) {
  require_solved();
  come_back();
  detail::require(holds_ == Holds::state || !fast_ || fast_->keeps_state(),
                  "the state must be read before the gradient");
  u.values.resize(gathers() ? nodes() : own().size(), lanes());
  if (any_in_float()) fast_->state(u);
  if (gathers()) {
    std::memmove(u.values.data(), &u.values(own().begin, 0),
                 sizeof(float) * own().size() * lanes());
    u.values.resize(own().size(), lanes());
  }
  for (int lane = 0; lane < lanes(); ++lane) {
    if (in_double_[lane]) write_lane(in_double_[lane]->state, own(), lane, u);
  }
}

MLSGD_ENTRY void DiffusionSolver::state_lanes(ScaledLanes& u) {
  state_from_datum(u);
  u.add(parts_.datum);
}

MLSGD_ENTRY void DiffusionSolver::state(Vector& u) {
  state_from_datum(buffer_);
  u.resize(own().size());
  for (Index i = 0; i < u.size(); ++i)
    u[i] = parts_.datum + (in_double_[0] ? in_double_[0]->state[own().begin + i] : buffer_(i, 0));
}

MLSGD_ENTRY void DiffusionSolver::outputs(Out values) {
  std::vector<double> all(values.size() * lanes());
  outputs_lanes(all);
  for (Index e = 0; e < values.size(); ++e) values[e] = all[e * lanes()];
}

MLSGD_ENTRY void DiffusionSolver::outputs_lanes(std::span<double> values) {
  require_outputs(values.size());
  whole_state(buffer_);
  const Vector z = whole_control(control());
  reader_.take_field(parts_.output_table(), whole_fields(), y_offset_);
  if (reader_.has_changes()) respond(z.segment(controls().begin, controls().size()));
  reader_.read(buffer_, response_, z, values);
  has_read_ = true;
}

MLSGD_ENTRY void DiffusionSolver::output_slopes_lanes(In direction, std::span<double> values) {
  require_outputs(values.size());
  detail::require(has_read_, "the outputs must be read before their derivatives");
  respond(direction);
  reader_.read_slopes(response_, whole_control(direction.data()), values);
}

MLSGD_ENTRY void DiffusionSolver::output_gradient(In weights, Out g) {
  detail::require_entries(g.size(), controls().size(), level());
  std::vector<double> all(weights.size() * lanes());
  for (Index e = 0; e < weights.size(); ++e) all[e * lanes()] = weights[e];
  ScaledLanes found;
  output_gradient_lanes(all, found);
  for (Index i = 0; i < g.size(); ++i) g[i] = found(i, 0);
}

MLSGD_ENTRY void DiffusionSolver::output_gradient_lanes(std::span<const double> weights,
                                                        ScaledLanes& g) {
  using Add = detail::Callback<Index, int, double>;
  require_outputs(weights.size());
  detail::require(has_read_, "the outputs must be read before their derivatives");
  holds_ = Holds::failure;
  const Range part = gathers() ? Range{0, nodes()} : own();
  buffer_.values.resize(part.size(), lanes());
  std::fill_n(buffer_.values.data(), part.size() * lanes(), 0.F);
  buffer_.unit.fill(0);
  detail::add_terms([&](Add add) { reader_.by_state(weights, add); }, part, buffer_);

  g.values.resize(controls().size(), lanes());
  const detail::LaneSet hard =
      any_in_float() ? fast_->gradient_of_each(buffer_, g) : detail::LaneSet();
  take_over(with_precise_lanes(hard), [&](int lane) {
    Vector load = detail::dense::filled(nodes(), 0);
    reader_.by_state(weights,
                     [&](Index node, int of, double term) { load[node] += of == lane ? term : 0; });
    return load;
  });
  write_precise_gradients(g);
  for (double& unit : g.unit) unit = std::max(unit, std::numeric_limits<double>::min());
  detail::add_terms([&](Add add) { reader_.by_control(weights, add); }, controls(), g);
  holds_ = Holds::other_adjoint;
}

MLSGD_ENTRY void DiffusionSolver::require_outputs(std::size_t entries) const {
  require_solved();
  const std::size_t needed = parts_.output_table().size() * lanes();
  detail::require(entries == needed, "the outputs need {} entries, got {}", needed, entries);
}

MLSGD_ENTRY void DiffusionSolver::whole_state(ScaledLanes& u) {
  if (team().size() == 1) return state_from_datum(u);
  ScaledLanes part;
  state_from_datum(part);
  u.unit = part.unit;
  u.values.resize(nodes(), lanes());
  std::copy_n(part.values.data(), own().size() * lanes(), &u.values(own().begin, 0));
  detail::Partition floats = parts_.nodes;
  for (Range& range : floats) range = {range.begin * lanes(), range.end * lanes()};
  team().all_gather(u.values.data(), floats);
}

MLSGD_ENTRY void DiffusionSolver::respond(In direction) {
  // Beside a control so large, all other data vanish in rounding. No difference need be taken.
  constexpr double overwhelming = 0x1p200;
  detail::require_entries(direction.size(), controls().size(), level());
  const double size =
      team().max(detail::Extremes(direction.data(), direction.size(), 1).magnitude());
  Vector z = own_z_ ? std::move(*own_z_) : detail::dense::copy_of({control(), controls().size()});
  probe_ = detail::dense::scaled(size > 0 ? overwhelming / size : 0, direction);
  const bool had_read = has_read_;
  std::array<double, detail::max_lanes> losses{};
  solve_any(probe_, losses, true);
  whole_state(response_);
  for (double& unit : response_.unit) unit *= size / overwhelming;
  own_z_ = std::move(z);
  has_read_ = had_read;
}

MLSGD_ENTRY void DiffusionSolver::come_back() {
  if (!own_z_) return;
  probe_ = std::move(*own_z_);
  std::array<double, detail::max_lanes> losses{};
  solve_any(probe_, losses, true);
  has_read_ = true;
}

MLSGD_ENTRY detail::LaneSet DiffusionSolver::with_precise_lanes(detail::LaneSet hard) {
  for (int lane = 0; lane < lanes(); ++lane) {
    if (std::exchange(in_double_[lane], std::nullopt)) hard.set(lane);
  }
  return hard;
}

MLSGD_ENTRY const Lanes& DiffusionSolver::whole_fields() {
  if (team().size() == 1) return field();
  whole_y_.resize(parts_.fields * nodes(), lanes());
  detail::Partition floats = parts_.nodes;
  for (Range& part : floats) part = {part.begin * lanes(), part.end * lanes()};
  const Range mine = floats[team().rank()];
  for (Index k = 0; k < parts_.fields; ++k) {
    float* const whole = &whole_y_(k * nodes(), 0);
    std::copy_n(field().data() + k * mine.size(), mine.size(), whole + mine.begin);
    team().all_gather(whole, floats);
  }
  return whole_y_;
}

MLSGD_ENTRY void DiffusionSolver::solve_any(In z, std::span<double> losses, bool same_field) {
  keep_control(z);
  has_read_ = false;
  own_z_.reset();
  if (fast_ && (holds_ == Holds::failure || gave_up_)) {
    fast_.reset();
    fast_ = parts_.make_fast();
    same_field = false;
  }
  holds_ = Holds::failure;
  gave_up_ = false;
  in_double_.fill(std::nullopt);
  if (fast_ && guide_ != nullptr) fast_->start_from(*std::exchange(guide_, nullptr));
  if (fast_ && !same_field) fast_->take_field(gathers() ? whole_fields() : field(), y_offset_);
  take_over(fast_ ? fast_->solve(z, losses) : detail::LaneSet().set());
  for (int lane = 0; lane < lanes(); ++lane) {
    if (in_double_[lane]) losses[lane] = in_double_[lane]->loss;
  }
  holds_ = Holds::state;
}

MLSGD_ENTRY void DiffusionSolver::take_over(detail::LaneSet hard,
                                            const std::function<Vector(int lane)>& weights) {
  for (int lane = 0; lane < lanes(); ++lane) {
    if (!hard[lane] || in_double_[lane]) continue;
    gave_up_ = true;
    // The lanes that a batch does not use repeat its first.
    if (lane > 0 && in_double_[0] && !weights && repeats_first(lane)) {
      in_double_[lane] = in_double_[0];
      continue;
    }
    try {
      const Vector y = whole_field(lane), z = whole_control(control());
      const Vector load = weights ? weights(lane) : Vector();
      in_double_[lane] = detail::solve_precisely(parts_.precise_level(), y, z,
                                                 weights ? &load : nullptr, parts_.options);
    } catch (const SolveFailed& failure) {
      throw SolveFailed(failure.what(), lane);
    }
  }
}

MLSGD_ENTRY bool DiffusionSolver::repeats_first(int lane) const {
  Index i = 0;
  while (i < field().size() && field()(i, lane) == field()(i, 0)) ++i;
  return !team().any(i < field().size());
}

MLSGD_ENTRY Vector DiffusionSolver::whole_field(int lane) const {
  Vector whole(parts_.fields * nodes());
  for (Index k = 0, i = 0; k < parts_.fields; ++k) {
    for (Index node = own().begin; node < own().end; ++node, ++i)
      whole[k * nodes() + node] = exact_y_ ? (*exact_y_)[i] : field()(i, lane);
    team().all_gather(whole.data() + k * nodes(), parts_.nodes);
  }
  return whole;
}

MLSGD_ENTRY Vector DiffusionSolver::whole_control(const double* part) const {
  Vector whole(parts_.wells.value_or(nodes()));
  std::copy_n(part, controls().size(), whole.data() + controls().begin);
  if (!has_whole_controls()) team().all_gather(whole.data(), parts_.nodes);
  return whole;
}

MLSGD_ENTRY void DiffusionSolver::write_lane(const Vector& whole, Range part, int lane,
                                             ScaledLanes& out) {
  const double largest = detail::dense::largest_magnitude(whole);
  out.unit[lane] = largest > 0 ? largest : 1;
  for (Index i = 0; i < part.size(); ++i)
    out.values(i, lane) = static_cast<float>(whole[part.begin + i] / out.unit[lane]);
}
#endif

}  // namespace mlsgd
