#pragma once

#include <mlsgd/fields/matern.hpp>
#include <mlsgd/pde/diffusion.hpp>

#include "../paper_target.hpp"
#include "system.hpp"

namespace bench {

namespace ml = mlsgd;
namespace boxes = ml::detail::boxes;

/// The paper's field, and its problem with a control near the optimum.
template <int Dim>
struct PaperProblem {
  explicit PaperProblem(const ml::PerAxis<Index, Dim>& cells)
      : box({.cells = cells}),
        solvers(ml::detail::steady_diffusion(box, {}, {.target = paper_target<Dim>})),
        fields(ml::matern(box, {.variance = 1.5, .smoothness = 1, .length = 0.1})) {}

  [[nodiscard]] Vector control() const {
    return 25 * Dim * ml::nodal_values(box, 0, ml::Function<Dim>(paper_target<Dim>));
  }

  /// Enough to average over the iteration counts, and whole batches of lanes.
  [[nodiscard]] Index samples() const {
    return box.nodes(0) < 40000 ? ml::detail::max_lanes : (box.nodes(0) < 300000 ? 4 : 1);
  }

  ml::Box<Dim> box;
  ml::detail::SteadyDiffusion<Dim> solvers;
  ml::detail::BoxMatern<Dim> fields;
};

template <int Dim>
Systems make_systems(Index cells) {
  const PaperProblem<Dim> problem(cells);
  const ml::Box<Dim>& box = problem.box;
  Systems systems{.dim = Dim, .cells = cells, .samples = {}, .loads = {}};
  auto sampler = problem.fields.make({});
  Vector y;
  for (Index sample = 0; sample < problem.samples(); ++sample) {
    sampler.draw(ml::Noise({}, sample), y);
    Systems::Weights& weights = systems.samples.emplace_back();
    for (int axis = 0; axis < Dim; ++axis) weights[axis].resize(box.nodes(0));
    for (Index number = 0; number < box.simplices(0); ++number) {
      const ml::Simplex<Dim> path = box.simplex(0, number);
      const auto coefficient = static_cast<float>(std::exp(y(path).mean()));
      for (int i = 0; i < Dim; ++i) {
        int axis = 0;
        while (box.stride(0, axis) != path[i + 1] - path[i]) ++axis;
        weights[axis][path[i]] += coefficient;
      }
    }
  }
  // The second load is like a misfit: the target, less something smoother.
  for (Index node = 0; node < box.nodes(0); ++node) {
    const ml::Point<Dim> x = box.point(0, node);
    systems.loads[0].push_back(static_cast<float>(paper_target<Dim>(x)));
    systems.loads[1].push_back(static_cast<float>(paper_target<Dim>(x) - x[0] * (1 - x[0]) * x[1]));
  }
  return systems;
}

/// The library's linear solver, in the layout that the library chooses.
template <int Dim>
class Tuned final : public Contender {
 public:
  explicit Tuned(const Systems& systems)
      : systems_(systems),
        lanes_(PaperProblem<Dim>(systems.cells).solvers.lanes(0)),
        grid_(ml::Box<Dim>({.cells = systems.cells}), 0, 0, 1),
        solver_(
            boxes::Lattice::over_sheets(
                grid_.shape({true, true, true, true, Dim == 3, Dim == 3}, lanes_), {}, grid_.slabs),
            false, {.criterion = ml::Criterion::residual}) {
    for (const int which : {0, 1}) {
      loads_[which] = interleave([&](int) -> auto& { return systems.loads[which]; });
    }
    for (Index first = 0; first < std::ssize(systems.samples); first += lanes_) {
      for (int axis = 0; axis < Dim; ++axis) {
        weights_.push_back(
            interleave([&](int lane) -> auto& { return systems.samples[first + lane][axis]; }));
      }
    }
  }

  [[nodiscard]] int lanes() const override { return lanes_; }

  void set_up(Index first) override {
    for (int axis = 0; axis < Dim; ++axis) {
      write(weights_[first / lanes_ * Dim + axis], solver_.op().weights[axis]);
    }
    solver_.set_up();
  }

  void solve(int load, double tolerance) override {
    write(loads_[load], solver_.rhs());
    solver_.solve(tolerance);
  }

  [[nodiscard]] Vector solution(int lane) const override {
    Vector x(systems_.unknowns());
    Index i = 0;
    for (const Index node : systems_.inner_nodes()) {
      const auto place = solver_.lattice().locate(grid_.position(node));
      x[i++] = solver_.precise_solution()[place.colour][place.offset + lane];
    }
    return x;
  }

  [[nodiscard]] int iterations() const override { return solver_.iterations(0); }

 private:
  template <class Values>
  [[nodiscard]] ml::Lanes interleave(const Values& of_lane) const {
    ml::Lanes all(systems_.nodes() + ml::detail::max_lanes, lanes_);
    for (int lane = 0; lane < lanes_; ++lane) {
      for (Index i = 0; i < systems_.nodes(); ++i) all(i, lane) = of_lane(lane)[i];
    }
    return all;
  }

  void write(const ml::Lanes& from, const boxes::Pair& to) const {
    for (Index sheet = 0; sheet < grid_.sheets.end; ++sheet) {
      for (Index row = 0; row < grid_.rows; ++row) {
        solver_.lattice().write_row(from.data() + grid_.row_offset(sheet, row) * lanes_,
                                    grid_.row_start(sheet, row), to);
      }
    }
  }

  const Systems& systems_;
  int lanes_;
  boxes::BoxGrid<Dim> grid_;
  boxes::GridSolver<Dim> solver_;
  std::array<ml::Lanes, 2> loads_;
  std::vector<ml::Lanes> weights_;
};

}  // namespace bench
