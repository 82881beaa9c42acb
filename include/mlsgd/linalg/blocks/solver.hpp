#pragma once

#include <functional>
#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/linalg/blocks/krylov.hpp>
#include <mlsgd/linalg/linear_solver.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/parallel/spare_memory.hpp>

namespace mlsgd::detail::blocks {

/// What the solvers of one linear system share.
struct SystemShape {
  /// Of the factors of one solver.
  static constexpr double most_factor_bytes = 2e9;

  Pattern pattern;
  int components = 1;
  Kinds kinds{};
  bool symmetric = false;
  double most_entries = 0;
  Hierarchy hierarchy{};

  /// Once the rest is set. See Hierarchy::of.
  void find_hierarchy(double value_bytes, const std::function<Parents(int depth)>& parents_of,
                      std::string_view asker) {
    pattern.subdomains = Subdomains(pattern.graph);
    most_entries = most_factor_bytes / (2.0 * components * components * value_bytes + 12);
    auto found = Hierarchy::of(pattern, parents_of, most_entries, true);
    require<MemoryExceeded>(
        found.has_value(),
        "{}: the coarsest mesh is too large to factorise; start from a coarser one, and refine it",
        asker);
    hierarchy = std::move(found).value();
  }

  /// The factorisation of the whole matrix, unless it is too large. It is found on first use.
  [[nodiscard]] const std::optional<Hierarchy>& direct() const {
    return direct_->get(0, [&] {
      return Hierarchy::of(
          pattern, [](int) { return Parents(); }, most_entries, false);
    });
  }

 private:
  std::shared_ptr<LazyLevels<std::optional<Hierarchy>>> direct_ =
      std::make_shared<LazyLevels<std::optional<Hierarchy>>>();
};

/// The back end for any matrix of small blocks. A lane that multigrid does not solve gets a
/// factorisation. From a given x it solves for the change, to which the tolerance then refers, and
/// only that uses the load up.
template <Number V>
class BlockSolver : public LinearSolver<V> {
 public:
  /// Sets all weights and shifts to 0. Those that it gave before are no longer theirs.
  virtual void clear() = 0;
  /// The weights as the lower nodes see them, transposed. Null for a symmetric matrix.
  [[nodiscard]] virtual V* mirrored() = 0;
  /// The couplings' share of the energy of the last solve's change.
  [[nodiscard]] virtual V coupled_share() const = 0;
  /// x ≈ A⁻¹ b, by a fixed linear map.
  virtual void approximate(V* x) = 0;
};

template <Number V, int C>
class BlockSolverOf final : public BlockSolver<V> {
  using Square = Block<V, C, C>;
  using Node = Block<V, C>;

 public:
  /// It refers to the shape.
  BlockSolverOf(const SystemShape& shape, const Placement& placement)
      : shape_(shape),
        placement_(placement),
        a_(shape.pattern, shape.symmetric, placement.team),
        other_sums_(shape.symmetric ? 0 : shape.pattern.nodes()),
        load_(shape.pattern.nodes()),
        cycle_(shape.hierarchy, a_, shape.kinds, placement.team),
        krylov_(a_, shape.kinds) {}

  void clear() override { a_.clear(); }
  [[nodiscard]] V* weights() override { return a_.below[0].at; }
  [[nodiscard]] V* mirrored() override { return a_.symmetric ? nullptr : a_.mirrored[0].at; }
  [[nodiscard]] V* shifts() override { return a_.sums[0].at; }
  [[nodiscard]] V* load() override { return load_[0].at; }
  [[nodiscard]] V coupled_share() const override { return cancellation_; }
  [[nodiscard]] int iterations(int /*lane*/) const override { return krylov_.iterations; }
  [[nodiscard]] Accuracy accuracy() const override {
    return is_last_resort ? Accuracy::precise : Accuracy::iterated;
  }

  void set_up() override {
    transposed_ = has_other_sums_ = is_factorised_ = false;
    needs_factors_ = Mask<V>{};
    cycle_.set_up();
  }

  void transpose(bool is_transposed) override {
    if (a_.symmetric || is_transposed == transposed_) return;
    if (!std::exchange(has_other_sums_, true)) a_.find_column_sums(other_sums_.data());
    transposed_ = is_transposed;
    std::swap(a_.below, a_.mirrored);
    std::swap(a_.sums, other_sums_);
    cycle_.transpose();
    if (is_factorised_) direct_->transpose();
  }

  void multiply(const V* x, V* product) override {
    // Its halos are only overwritten by the same values.
    a_.apply(reinterpret_cast<Node*>(const_cast<V*>(x)), reinterpret_cast<Node*>(product));
    a_.parts.complete(reinterpret_cast<Node*>(product));
  }

  Mask<V> solve(V* x, Start start, const PerLane& tolerances) override {
    constexpr double most_cancellation = 3e4;  // Times float's rounding, it is 0.2%.
    V tolerance{};
    for (int lane = 0; lane < lanes_of<V>; ++lane) set_lane(tolerance, lane, tolerances[lane]);
    const Mask<V> wanted = is_finite(tolerance);
    Node *const b = load_.data(), *const whole = reinterpret_cast<Node*>(x);
    Node* const change = start == Start::given ? scratch() : whole;
    if (start == Start::given) {
      a_.apply(whole, change);
      a_.parts.for_each_node([=](Index i) { b[i] -= change[i]; });
    }
    const Mask<V> missed = by_any_means(b, change, tolerance, wanted);
    cancellation_ = cancellation_of(a_, b, change);
    if (start == Start::given) {
      a_.parts.for_each_node([=](Index i) {
        whole[i] += Node::of([&](int c) { return wanted ? change[i].at[c] : V{}; });
      });
      a_.parts.complete(whole);
    }
    if constexpr (is_last_resort) return missed;
    return missed || (wanted && cancellation_ > all<V>(most_cancellation));
  }

  void approximate(V* x) override {
    cycle_.apply(load_.data(), reinterpret_cast<Node*>(x));
    a_.parts.complete(reinterpret_cast<Node*>(x));
    if (!any(needs_factors_)) return;
    const V* const exact = scratch()->at;
    factorised().apply(load_.data(), scratch());
    for (Index k = 0; k < C * load_.size(); ++k) x[k] = needs_factors_ ? exact[k] : x[k];
  }

 private:
  static constexpr bool is_last_resort = std::same_as<V, double>;

  Node* scratch() {
    if (scratch_.size() == 0) scratch_ = Buffer<Node>(load_.size());
    return scratch_.data();
  }

  Mask<V> by_any_means(const Node* b, Node* x, V tolerance, Mask<V> wanted) {
    constexpr int patience = 150, last_patience = 3000;
    constexpr double most_blindness = 1e4;
    const Mask<V> blind = wanted && cycle_.blindness > all<V>(most_blindness);
    const Mask<V> missed = krylov_.solve(cycle_, b, x, tolerance, wanted && !blind, patience);
    const Mask<V> left = is_last_resort ? missed || blind : missed;
    if (!any(left) || shape_.hierarchy.steps.empty()) return missed || blind;
    if (!shape_.direct())
      return is_last_resort ? krylov_.solve(cycle_, b, x, tolerance, left, last_patience)
                            : missed || blind;
    if (!transposed_) needs_factors_ = left;
    return krylov_.solve(factorised(), b, x, tolerance, left, patience) || (blind && !left);
  }

  /// Always of the matrix itself, so that its bits do not depend on which solve asked first.
  Cycle<V, C>& factorised() {
    if (!direct_) {
      const Hierarchy& whole = shape_.direct().value();
      const double each = (a_.symmetric ? 1 : 2) * sizeof(Square) + 12;
      kept_ = keep_in(placement_.spare, each * whole.bottom.rows.edges() +
                                            5.0 * sizeof(Square) * whole.bottom.rows.nodes());
      direct_ = std::make_unique<Cycle<V, C>>(whole, a_, shape_.kinds, placement_.team);
    }
    if (is_factorised_) return *direct_;
    const bool transposed = transposed_;
    transpose(false);
    direct_->set_up();
    is_factorised_ = true;
    transpose(transposed);
    return *direct_;
  }

  const SystemShape& shape_;
  Placement placement_;
  Matrix<V, C> a_;
  Buffer<Square> other_sums_;  ///< Of the transpose.
  Buffer<Node> load_, scratch_;
  Cycle<V, C> cycle_;
  Krylov<V, C> krylov_;
  SpareMemory::Lease kept_;
  std::unique_ptr<Cycle<V, C>> direct_;
  V cancellation_{};
  Mask<V> needs_factors_{};
  bool transposed_ = false, has_other_sums_ = false, is_factorised_ = false;
};

template <Number V>
using MakeSolver = std::unique_ptr<BlockSolver<V>> (*)(const SystemShape&, const Placement&);

template <Number V, int C>
std::unique_ptr<BlockSolver<V>> make_solver_of(const SystemShape& shape,
                                               const Placement& placement) {
  return std::make_unique<BlockSolverOf<V, C>>(shape, placement);
}

#if defined(MLSGD_COMPILED)
#define MLSGD_LINEAR_SOLVERS(prefix, C)                                                     \
  prefix std::unique_ptr<BlockSolver<simd::Floats>> make_solver_of<simd::Floats, C>(        \
      const SystemShape&, const Placement&);                                                \
  prefix std::unique_ptr<BlockSolver<double>> make_solver_of<double, C>(const SystemShape&, \
                                                                        const Placement&);
MLSGD_LINEAR_SOLVERS(extern template, 1)
MLSGD_LINEAR_SOLVERS(extern template, 2)
MLSGD_LINEAR_SOLVERS(extern template, 3)
#endif

/// For blocks of up to `Most` components.
template <Number V, int Most>
std::unique_ptr<BlockSolver<V>> make_solver(const SystemShape& shape, const Placement& placement) {
  if constexpr (Most > 1) {
    if (shape.components < Most) return make_solver<V, Most - 1>(shape, placement);
  }
  return make_solver_of<V, Most>(shape, placement);
}

}  // namespace mlsgd::detail::blocks
