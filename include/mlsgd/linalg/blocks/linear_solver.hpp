#pragma once

#include <functional>
#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/linalg/blocks/krylov.hpp>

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

/// Solves with a matrix of any size of block, and with its transpose. A lane that multigrid does
/// not solve gets a factorisation.
template <Number V>
class LinearSolver {
 public:
  /// Where to add up the blocks: see Matrix.
  struct Entries {
    V *below, *mirrored, *sums;
  };

  virtual ~LinearSolver() = default;
  virtual Entries clear() = 0;
  virtual void set_up() = 0;
  /// Writes the `wanted` lanes of x, and returns those of them that failed.
  virtual Mask<V> solve(const V* b, V* x, bool transposed, V tolerance, Mask<V> wanted) = 0;
  /// The couplings' share of the energy of x, which the last solve gave for b.
  virtual V coupled_share(const V* b, const V* x) = 0;
  virtual void multiply(const V* x, V* product) = 0;
  /// x ≈ A⁻¹ b, by a fixed linear map.
  virtual void approximate(const V* b, V* x) = 0;
};

template <Number V, int C>
class LinearSolverOf final : public LinearSolver<V> {
  using Square = Block<V, C, C>;
  using Node = Block<V, C>;

 public:
  /// It refers to the shape.
  explicit LinearSolverOf(const SystemShape& shape)
      : shape_(shape),
        a_(shape.pattern, shape.symmetric),
        other_sums_(shape.symmetric ? 0 : shape.pattern.nodes()),
        cycle_(shape.hierarchy, a_, shape.kinds),
        krylov_(a_, shape.kinds) {}

  typename LinearSolver<V>::Entries clear() override {
    a_.clear();
    return {a_.below[0].at, a_.symmetric ? nullptr : a_.mirrored[0].at, a_.sums[0].at};
  }

  void set_up() override {
    transposed_ = has_other_sums_ = is_factorised_ = false;
    needs_factors_ = Mask<V>{};
    cycle_.set_up();
  }

  Mask<V> solve(const V* b, V* x, bool transposed, V tolerance, Mask<V> wanted) override {
    constexpr double most_cancellation = 3e4;  // Times float's rounding, it is 0.2%.
    turn(transposed);
    const auto* const load = reinterpret_cast<const Node*>(b);
    auto* const found = reinterpret_cast<Node*>(x);
    const Mask<V> missed = by_any_means(load, found, tolerance, wanted);
    if constexpr (is_last_resort) return missed;
    cancellation_ = cancellation_of(a_, load, found);
    return missed || (wanted && cancellation_ > all<V>(most_cancellation));
  }

  V coupled_share(const V* b, const V* x) override {
    if constexpr (!is_last_resort) return cancellation_;
    return cancellation_of(a_, reinterpret_cast<const Node*>(b), reinterpret_cast<const Node*>(x));
  }

  void multiply(const V* x, V* product) override {
    turn(false);
    a_.apply(reinterpret_cast<const Node*>(x), reinterpret_cast<Node*>(product));
  }

  void approximate(const V* b, V* x) override {
    turn(false);
    cycle_.apply(reinterpret_cast<const Node*>(b), reinterpret_cast<Node*>(x));
    if (!any(needs_factors_)) return;
    Buffer<Node> exact(a_.pattern->nodes());
    V* const values = exact[0].at;
    factorised().apply(reinterpret_cast<const Node*>(b), exact.data());
    for (Index k = 0; k < C * exact.size(); ++k) x[k] = needs_factors_ ? values[k] : x[k];
  }

 private:
  static constexpr bool is_last_resort = std::same_as<V, double>;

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

  void turn(bool transposed) {
    if (a_.symmetric || transposed == transposed_) return;
    if (!std::exchange(has_other_sums_, true)) a_.find_column_sums(other_sums_.data());
    transposed_ = transposed;
    std::swap(a_.below, a_.mirrored);
    std::swap(a_.sums, other_sums_);
    cycle_.transpose();
    if (is_factorised_) direct_->transpose();
  }

  /// Always of the matrix itself, so that its bits do not depend on which solve asked first.
  Cycle<V, C>& factorised() {
    if (!direct_)
      direct_ = std::make_unique<Cycle<V, C>>(shape_.direct().value(), a_, shape_.kinds);
    if (is_factorised_) return *direct_;
    const bool transposed = transposed_;
    turn(false);
    direct_->set_up();
    is_factorised_ = true;
    turn(transposed);
    return *direct_;
  }

  const SystemShape& shape_;
  Matrix<V, C> a_;
  Buffer<Square> other_sums_;  ///< Of the transpose.
  Cycle<V, C> cycle_;
  Krylov<V, C> krylov_;
  std::unique_ptr<Cycle<V, C>> direct_;
  V cancellation_{};
  Mask<V> needs_factors_{};
  bool transposed_ = false, has_other_sums_ = false, is_factorised_ = false;
};

template <Number V, int C>
std::unique_ptr<LinearSolver<V>> make_linear_solver_of(const SystemShape& shape) {
  return std::make_unique<LinearSolverOf<V, C>>(shape);
}

#if defined(MLSGD_COMPILED)
#define MLSGD_LINEAR_SOLVERS(prefix, C)                                                      \
  prefix std::unique_ptr<LinearSolver<simd::Floats>> make_linear_solver_of<simd::Floats, C>( \
      const SystemShape&);                                                                   \
  prefix std::unique_ptr<LinearSolver<double>> make_linear_solver_of<double, C>(const SystemShape&);
MLSGD_LINEAR_SOLVERS(extern template, 1)
MLSGD_LINEAR_SOLVERS(extern template, 2)
MLSGD_LINEAR_SOLVERS(extern template, 3)
#endif

/// For blocks of up to `Most` components.
template <Number V, int Most>
std::unique_ptr<LinearSolver<V>> make_linear_solver(const SystemShape& shape) {
  if constexpr (Most > 1) {
    if (shape.components < Most) return make_linear_solver<V, Most - 1>(shape);
  }
  return make_linear_solver_of<V, Most>(shape);
}

}  // namespace mlsgd::detail::blocks
