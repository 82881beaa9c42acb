#include <Eigen/SparseCholesky>

#include "scalar_multigrid.hpp"

#ifdef WITH_CHOLMOD
#include <Eigen/CholmodSupport>
#endif
#ifdef WITH_HYPRE
#include "hypre.hpp"
#endif

namespace bench {
namespace {

using Sparse = Eigen::SparseMatrix<double>;

/// A sparse Cholesky factorisation whose analysis is reused.
template <class Factorisation>
class Cholesky final : public Contender {
 public:
  explicit Cholesky(const Systems& systems) : loads_{systems.load(0), systems.load(1)} {
    // The samples are put in a fill-reducing order once, so that no solve permutes them.
    Eigen::AMDOrdering<int>()(systems.matrix(0), order_);
    for (Vector& load : loads_) load = order_.inverse() * load;
    for (Index i = 0; i < std::ssize(systems.samples); ++i) {
      Sparse whole;
      whole = systems.matrix(i).twistedBy(order_.inverse());
      matrices_.emplace_back(Sparse(whole.transpose()).triangularView<Eigen::Upper>());
    }
    factors_.analyzePattern(matrices_[0]);
  }

  void set_up(Index sample) override { factors_.factorize(matrices_[sample]); }
  void solve(int load, double) override { x_ = factors_.solve(loads_[load]); }
  [[nodiscard]] Vector solution(int) const override { return order_ * x_; }

 private:
  Eigen::PermutationMatrix<Eigen::Dynamic> order_;
  std::array<Vector, 2> loads_;
  std::vector<Sparse> matrices_;
  Factorisation factors_;
  Vector x_;
};

std::unique_ptr<Contender> make_scalar(const Systems& systems) {
  return systems.dim == 2 ? make<ScalarMultigrid<2>>(systems) : make<ScalarMultigrid<3>>(systems);
}

}  // namespace

std::vector<Entry> peers() {
  using Llt = Eigen::SimplicialLLT<Sparse, Eigen::Upper, Eigen::NaturalOrdering<int>>;
  std::vector<Entry> found = {{"jacobi_cg", make_scalar},
                              {"eigen_llt", make<Cholesky<Llt>>, true, {256, 16}}};
#ifdef WITH_CHOLMOD
  using Cholmod = Eigen::CholmodDecomposition<Sparse, Eigen::Upper>;
  found.push_back({"cholmod", make<Cholesky<Cholmod>>, true, {1024, 32}});
#endif
#ifdef WITH_HYPRE
  found.push_back({"pfmg", make<Pfmg>});
  found.push_back({"boomeramg", make<BoomerAmg>});
#endif
  return found;
}

}  // namespace bench
