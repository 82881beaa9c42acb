#pragma once

#include <limits>
#include <mlsgd/fem/p1_cell.hpp>
#include <mlsgd/linalg/eigen_sparse.hpp>

namespace mlsgd {

/// Stands for all of the boundary where the name of a part is asked for.
inline constexpr const char* whole_boundary = "";

/// Assembles Eigen sparse matrices for P1 elements on one level of any mesh. With several
/// components, those of a node lie side by side. All its matrices have the same pattern, so a
/// direct solver needs `analyzePattern` only once.
///
/// The unknowns on the `fixed` parts of the boundary are held at zero. For values g
/// there, u = g + w, where constrained(A) w = zero_fixed(b - A g).
template <MeshHierarchy M, int Components = 1>
requires(Components >= 1) class P1Space {
 public:
  static constexpr int dimension = M::dimension;
  using Cell = P1Cell<dimension>;

  P1Space(M mesh, int level, const std::vector<std::string>& fixed = {})
      : mesh_(std::move(mesh)), level_(level), fixed_names_(fixed) {
    detail::require(level >= 0 && level <= max_level && mesh_.simplices(level) <= most_cells,
                    "P1Space: level {} cannot be built; the limit is {} cells", level, most_cells);
    for (Index i = 0; i < mesh_.simplices(level); ++i) cells_.emplace_back(mesh_, level, i);
    free_ = free_unknowns(level);
    find_pattern();
  }

  [[nodiscard]] const M& mesh() const { return mesh_; }
  [[nodiscard]] int level() const { return level_; }
  [[nodiscard]] Index size() const { return free_.size(); }
  [[nodiscard]] const std::vector<Cell>& cells() const { return cells_; }

  /// The sum over all cells of `entry(cell, i, j)`, for row corner i and column corner j. An entry
  /// is a number, or a square matrix that couples the components.
  template <std::invocable<const Cell&, int, int> F>
  [[nodiscard]] SparseMatrix assemble(const F& entry) const {
    return weighted([](const Cell&) { return 1.0; }, entry);
  }

  /// The same, times a factor that is found once for each cell.
  template <std::invocable<const Cell&> Factor, std::invocable<const Cell&, int, int> F>
  [[nodiscard]] SparseMatrix weighted(const Factor& factor_of, const F& entry) const {
    SparseMatrix matrix = pattern_;
    const int* slot = slots_.data();
    for (const Cell& cell : cells_) {
      const double factor = factor_of(cell);
      for (int j = 0; j < Cell::corners; ++j) {
        for (int i = 0; i < Cell::corners; ++i) {
          const Block block = as_block(entry(cell, i, j));
          for (Index k = 0; k < block.size(); ++k) matrix.valuePtr()[*slot++] += factor * block(k);
        }
      }
    }
    return matrix;
  }

  /// ∫ coefficient(cell) u · v
  template <std::invocable<const Cell&> Coefficient>
  [[nodiscard]] SparseMatrix mass(const Coefficient& coefficient) const {
    return weighted(coefficient, [](const Cell& cell, int i, int j) { return cell.mass(i, j); });
  }

  [[nodiscard]] SparseMatrix mass() const {
    return mass([](const Cell&) { return 1.0; });
  }

  /// ∫ coefficient u · v over a part of the boundary, as a Robin condition needs it. The
  /// coefficient is taken at each facet's centroid.
  [[nodiscard]] SparseMatrix boundary_mass(const std::string& part,
                                           const Function<dimension>& coefficient = 1.0) const {
    SparseMatrix matrix = pattern_;
    for (const auto& facet : facets(level_, part)) {
      const double share = coefficient.finite_at(detail::centroid_of(mesh_, level_, facet),
                                                 "P1Space: the coefficient") *
                           detail::measure_of(mesh_, level_, facet) / (dimension * (dimension + 1));
      for (const Index row : facet) {
        for (const Index column : facet) {
          for (int c = 0; c < Components; ++c)
            matrix.coeffRef(Components * row + c, Components * column + c) +=
                row == column ? 2 * share : share;
        }
      }
    }
    return matrix;
  }

  /// The row sums of the mass matrix: the inner product of a Distributed control.
  [[nodiscard]] Vector lumped_mass() const { return mass() * Vector::Ones(size()); }

  /// ∫ coefficient(cell) ∇u · ∇v
  template <std::invocable<const Cell&> Coefficient>
  [[nodiscard]] SparseMatrix stiffness(const Coefficient& coefficient) const {
    return weighted(coefficient,
                    [](const Cell& cell, int i, int j) { return cell.stiffness(i, j); });
  }

  [[nodiscard]] SparseMatrix stiffness() const {
    return stiffness([](const Cell&) { return 1.0; });
  }

  /// ∫ (velocity(cell) · ∇u) v
  template <std::invocable<const Cell&> Velocity>
  [[nodiscard]] SparseMatrix advection(const Velocity& velocity) const {
    return assemble(
        [&](const Cell& cell, int, int j) { return cell.advection(velocity(cell), j); });
  }

  /// ∫ f v for one component of v, exact where f is linear.
  [[nodiscard]] Vector load(const Function<dimension>& f, int component = 0) const {
    Vector sum = Vector::Zero(size());
    for (const Cell& cell : cells_) add_load(cell.nodes, f, component, sum);
    return sum;
  }

  /// The same over a part of the boundary.
  [[nodiscard]] Vector boundary_load(const std::string& part, const Function<dimension>& f,
                                     int component = 0) const {
    Vector sum = Vector::Zero(size());
    for (const auto& facet : facets(level_, part)) add_load(facet, f, component, sum);
    return sum;
  }

  /// With the identity in the rows and columns of the fixed unknowns.
  [[nodiscard]] SparseMatrix constrained(const SparseMatrix& assembled) const {
    // NOLINTNEXTLINE(performance-unnecessary-copy-initialization): the iterator writes to it
    SparseMatrix matrix = assembled;
    detail::require_entries(matrix.rows(), size(), level_);
    detail::require_entries(matrix.cols(), size(), level_);
    for (Index column = 0; column < size(); ++column) {
      for (SparseMatrix::InnerIterator it(matrix, column); it; ++it) {
        if (free_[column] == 0 || free_[it.row()] == 0) it.valueRef() = it.row() == column ? 1 : 0;
      }
    }
    return matrix;
  }

  /// With zero for the fixed unknowns.
  [[nodiscard]] Vector zero_fixed(Vector vector) const {
    detail::require_entries(vector.size(), size(), level_);
    vector.array() *= free_.array();
    return vector;
  }

  /// For SparseMultigrid: the interpolation of the free unknowns to levels 1, 2, ... and this one.
  [[nodiscard]] std::vector<SparseMatrix> prolongations() const {
    std::vector<SparseMatrix> all;
    for (int level = 1; level <= level_; ++level) {
      const Vector fine = free_unknowns(level);
      const Vector coarse = free_unknowns(level - 1);
      Triplets entries;
      for (Index row = 0; row < fine.size(); ++row) {
        for (const Index parent : mesh_.parents(level, row / Components)) {
          const Index column = parent * Components + row % Components;
          if (fine[row] * coarse[column] != 0) entries.emplace_back(row, column, 0.5);
        }
      }
      all.emplace_back(fine.size(), coarse.size()).setFromTriplets(entries.begin(), entries.end());
    }
    return all;
  }

 private:
  using Block = Eigen::Matrix<double, Components, Components>;
  using Triplets = std::vector<Eigen::Triplet<double>>;
  static constexpr Index most_cells =
      std::numeric_limits<int>::max() / (Cell::corners * Cell::corners * Components * Components);

  static Block as_block(double value) { return value * Block::Identity(); }
  static Block as_block(const Block& block) requires(Components > 1) { return block; }

  [[nodiscard]] auto facets(int level, const std::string& part) const {
    if (part != whole_boundary) detail::require_part(mesh_, part, "P1Space");
    return mesh_.facets(level, part);
  }

  [[nodiscard]] Vector free_unknowns(int level) const {
    Vector free = Vector::Ones(Components * mesh_.nodes(level));
    for (const std::string& part : fixed_names_) {
      for (const auto& facet : facets(level, part)) {
        for (const Index node : facet) free.segment<Components>(Components * node).setZero();
      }
    }
    return free;
  }

  void find_pattern() {
    Triplets entries;
    for (const Cell& cell : cells_) {
      for (const Index column : cell.nodes) {
        for (const Index row : cell.nodes) {
          for (int k = 0; k < Components * Components; ++k) {
            entries.emplace_back(Components * row + k % Components,
                                 Components * column + k / Components, 0.0);
          }
        }
      }
    }
    pattern_.resize(size(), size());
    pattern_.setFromTriplets(entries.begin(), entries.end());
    for (const auto& entry : entries) {
      slots_.push_back(
          static_cast<int>(&pattern_.coeffRef(entry.row(), entry.col()) - pattern_.valuePtr()));
    }
  }

  /// The rule of degree 2 that has one point towards each corner.
  template <std::size_t Corners>
  void add_load(const std::array<Index, Corners>& nodes, const Function<dimension>& f,
                int component, Vector& sum) const {
    detail::require(component >= 0 && component < Components, "P1Space: there is no component {}",
                    component);
    const double pull = 1 / std::sqrt(Corners + 1.0);
    const double weight = detail::measure_of(mesh_, level_, nodes) / Corners;
    const Point<dimension> centroid = detail::centroid_of(mesh_, level_, nodes);
    for (const Index corner : nodes) {
      Point<dimension> x = mesh_.point(level_, corner);
      for (int axis = 0; axis < dimension; ++axis)
        x[axis] = std::lerp(centroid[axis], x[axis], pull);
      const double value = weight * f.finite_at(x, "P1Space: the load");
      for (const Index node : nodes)
        sum[Components * node + component] += value * (1 - pull) / Corners;
      sum[Components * corner + component] += value * pull;
    }
  }

  M mesh_;
  int level_;
  std::vector<std::string> fixed_names_;
  std::vector<Cell> cells_;
  Vector free_;  ///< 1 for a free unknown, 0 for a fixed one.
  SparseMatrix pattern_;
  std::vector<int> slots_;  ///< Where each cell's entries go, in the order of assembly.
};

}  // namespace mlsgd
