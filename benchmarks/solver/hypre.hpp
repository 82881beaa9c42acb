#pragma once

#include <HYPRE.h>
#include <HYPRE_parcsr_ls.h>
#include <HYPRE_struct_ls.h>

#include <cstdlib>
#include <numeric>

#include "system.hpp"

namespace bench {

inline void start_hypre() {
  static const struct Session {
    Session() {
      setenv("OMPI_MCA_ess_singleton_isolated", "1", 0);  // One process needs no daemon.
      MPI_Init(nullptr, nullptr);
      HYPRE_Init();
    }
    ~Session() {
      HYPRE_Finalize();
      MPI_Finalize();
    }
  } session;
}

/// PCG with one PFMG cycle: symmetric storage, red-black relaxation that is skipped where the grid
/// is isotropic, and coarse operators that keep the stencil.
class Pfmg final : public Contender {
 public:
  explicit Pfmg(const Systems& systems) : dim_(systems.dim), unknowns_(systems.unknowns()) {
    start_hypre();
    upper_.fill(static_cast<int>(systems.cells) - 2);
    HYPRE_StructGridCreate(MPI_COMM_SELF, dim_, &grid_);
    HYPRE_StructGridSetExtents(grid_, lower_.data(), upper_.data());
    HYPRE_StructGridAssemble(grid_);
    HYPRE_StructStencilCreate(dim_, dim_ + 1, &stencil_);
    for (int entry = 0; entry <= dim_; ++entry) {
      std::array<int, 3> offset{};
      if (entry > 0) offset[entry - 1] = -1;
      HYPRE_StructStencilSetElement(stencil_, entry, offset.data());
    }
    HYPRE_StructMatrixCreate(MPI_COMM_SELF, grid_, stencil_, &matrix_);
    HYPRE_StructMatrixSetSymmetric(matrix_, 1);
    HYPRE_StructMatrixInitialize(matrix_);
    for (int i = 0; i < 3; ++i) {
      HYPRE_StructVectorCreate(MPI_COMM_SELF, grid_, &vectors_[i]);
      HYPRE_StructVectorInitialize(vectors_[i]);
      HYPRE_StructVectorSetBoxValues(vectors_[i], lower_.data(), upper_.data(),
                                     systems.load(i % 2).data());
      HYPRE_StructVectorAssemble(vectors_[i]);
    }
    const std::vector<Index> inner = systems.inner_nodes();
    for (const Systems::Weights& weights : systems.samples) {
      std::vector<double>& values = values_.emplace_back();
      for (const Index node : inner) {
        const std::size_t diagonal = values.size();
        values.push_back(0);
        for (int axis = 0; axis < dim_; ++axis) {
          const double below = weights[axis][node - systems.stride(axis)];
          values[diagonal] += below + weights[axis][node];
          values.push_back(node / systems.stride(axis) % (systems.cells + 1) > 1 ? -below : 0);
        }
      }
    }
  }

  ~Pfmg() override {
    release();
    for (auto* vector : vectors_) HYPRE_StructVectorDestroy(vector);
    HYPRE_StructMatrixDestroy(matrix_);
    HYPRE_StructStencilDestroy(stencil_);
    HYPRE_StructGridDestroy(grid_);
  }

  void set_up(Index sample) override {
    release();
    std::array<int, 4> entries = {0, 1, 2, 3};
    HYPRE_StructMatrixSetBoxValues(matrix_, lower_.data(), upper_.data(), dim_ + 1, entries.data(),
                                   values_[sample].data());
    HYPRE_StructMatrixAssemble(matrix_);
    HYPRE_StructPFMGCreate(MPI_COMM_SELF, &cycle_);
    HYPRE_StructPFMGSetMaxIter(cycle_, 1);
    HYPRE_StructPFMGSetTol(cycle_, 0);
    HYPRE_StructPFMGSetZeroGuess(cycle_);
    HYPRE_StructPFMGSetRelaxType(cycle_, 2);
    HYPRE_StructPFMGSetRAPType(cycle_, 1);
    HYPRE_StructPFMGSetSkipRelax(cycle_, 1);
    std::array<double, 3> spacing = {1, 1, 1};
    HYPRE_StructPFMGSetDxyz(cycle_, spacing.data());
    HYPRE_StructPCGCreate(MPI_COMM_SELF, &solver_);
    HYPRE_StructPCGSetTwoNorm(solver_, 1);
    HYPRE_StructPCGSetPrecond(solver_, HYPRE_StructPFMGSolve, HYPRE_StructPFMGSetup, cycle_);
    HYPRE_StructPCGSetup(solver_, matrix_, vectors_[0], vectors_[2]);
  }

  void solve(int load, double tolerance) override {
    HYPRE_StructVectorSetConstantValues(vectors_[2], 0);
    HYPRE_StructPCGSetTol(solver_, tolerance);
    HYPRE_StructPCGSolve(solver_, matrix_, vectors_[load], vectors_[2]);
  }

  [[nodiscard]] Vector solution(int) const override {
    Vector x(unknowns_);
    auto lower = lower_;
    auto upper = upper_;
    HYPRE_StructVectorGetBoxValues(vectors_[2], lower.data(), upper.data(), x.data());
    return x;
  }

  [[nodiscard]] int iterations() const override {
    int count = 0;
    HYPRE_StructPCGGetNumIterations(solver_, &count);
    return count;
  }

 private:
  void release() {
    if (solver_ == nullptr) return;
    HYPRE_StructPCGDestroy(solver_);
    HYPRE_StructPFMGDestroy(cycle_);
  }

  int dim_;
  Index unknowns_;
  std::array<int, 3> lower_{};
  std::array<int, 3> upper_{};
  std::vector<std::vector<double>> values_;
  HYPRE_StructGrid grid_{};
  HYPRE_StructStencil stencil_{};
  HYPRE_StructMatrix matrix_{};
  std::array<HYPRE_StructVector, 3> vectors_{};  ///< The two loads and the solution.
  HYPRE_StructSolver cycle_{};
  HYPRE_StructSolver solver_{};
};

/// PCG with one BoomerAMG cycle: HMIS coarsening, aggressive on the first level in 3D, truncated
/// extended+i interpolation, and Gauss-Seidel forwards and backwards.
class BoomerAmg final : public Contender {
 public:
  explicit BoomerAmg(const Systems& systems) : dim_(systems.dim), rows_(systems.unknowns()) {
    start_hypre();
    std::iota(rows_.begin(), rows_.end(), 0);
    for (Index i = 0; i < std::ssize(systems.samples); ++i) matrices_.push_back(systems.matrix(i));
    for (const int row : rows_)
      counts_.push_back(static_cast<int>(matrices_[0].col(row).nonZeros()));
    HYPRE_IJMatrixCreate(MPI_COMM_SELF, 0, size() - 1, 0, size() - 1, &matrix_);
    HYPRE_IJMatrixSetObjectType(matrix_, HYPRE_PARCSR);
    HYPRE_IJMatrixSetRowSizes(matrix_, counts_.data());
    for (int i = 0; i < 3; ++i) {
      HYPRE_IJVectorCreate(MPI_COMM_SELF, 0, size() - 1, &vectors_[i]);
      HYPRE_IJVectorSetObjectType(vectors_[i], HYPRE_PARCSR);
      HYPRE_IJVectorInitialize(vectors_[i]);
      HYPRE_IJVectorSetValues(vectors_[i], size(), rows_.data(), systems.load(i % 2).data());
      HYPRE_IJVectorAssemble(vectors_[i]);
      HYPRE_IJVectorGetObject(vectors_[i], reinterpret_cast<void**>(&views_[i]));
    }
  }

  ~BoomerAmg() override {
    release();
    for (auto* vector : vectors_) HYPRE_IJVectorDestroy(vector);
    HYPRE_IJMatrixDestroy(matrix_);
  }

  void set_up(Index sample) override {
    release();
    HYPRE_IJMatrixInitialize(matrix_);
    HYPRE_IJMatrixSetValues(matrix_, size(), counts_.data(), rows_.data(),
                            matrices_[sample].innerIndexPtr(), matrices_[sample].valuePtr());
    HYPRE_IJMatrixAssemble(matrix_);
    HYPRE_IJMatrixGetObject(matrix_, reinterpret_cast<void**>(&view_));
    HYPRE_BoomerAMGCreate(&cycle_);
    HYPRE_BoomerAMGSetMaxIter(cycle_, 1);
    HYPRE_BoomerAMGSetTol(cycle_, 0);
    HYPRE_BoomerAMGSetAggNumLevels(cycle_, dim_ == 3 ? 1 : 0);
    HYPRE_BoomerAMGSetKeepTranspose(cycle_, 1);
    HYPRE_ParCSRPCGCreate(MPI_COMM_SELF, &solver_);
    HYPRE_ParCSRPCGSetTwoNorm(solver_, 1);
    HYPRE_ParCSRPCGSetPrecond(solver_, HYPRE_BoomerAMGSolve, HYPRE_BoomerAMGSetup, cycle_);
    HYPRE_ParCSRPCGSetup(solver_, view_, views_[0], views_[2]);
  }

  void solve(int load, double tolerance) override {
    HYPRE_ParVectorSetConstantValues(views_[2], 0);
    HYPRE_ParCSRPCGSetTol(solver_, tolerance);
    HYPRE_ParCSRPCGSolve(solver_, view_, views_[load], views_[2]);
  }

  [[nodiscard]] Vector solution(int) const override {
    Vector x(size());
    HYPRE_IJVectorGetValues(vectors_[2], size(), rows_.data(), x.data());
    return x;
  }

  [[nodiscard]] int iterations() const override {
    int count = 0;
    HYPRE_ParCSRPCGGetNumIterations(solver_, &count);
    return count;
  }

 private:
  [[nodiscard]] int size() const { return static_cast<int>(rows_.size()); }

  void release() {
    if (solver_ == nullptr) return;
    HYPRE_ParCSRPCGDestroy(solver_);
    HYPRE_BoomerAMGDestroy(cycle_);
  }

  int dim_;
  std::vector<int> rows_;
  std::vector<int> counts_;
  std::vector<Eigen::SparseMatrix<double>> matrices_;
  HYPRE_IJMatrix matrix_{};
  HYPRE_ParCSRMatrix view_{};
  std::array<HYPRE_IJVector, 3> vectors_{};  ///< The two loads and the solution.
  std::array<HYPRE_ParVector, 3> views_{};
  HYPRE_Solver cycle_{};
  HYPRE_Solver solver_{};
};

}  // namespace bench
