#pragma once

#include <Eigen/LU>
#include <Eigen/SparseCholesky>
#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/pde/diffusion.hpp>
#include <random>

namespace box_test {

namespace ml = mlsgd;
using ml::Index;
using ml::Vector;
using Sparse = Eigen::SparseMatrix<double>;

template <int Dim>
struct Case {
  ml::Box<Dim> box;
  ml::DiffusionOptions<Dim> options{};
  ml::detail::ControlAction<Dim> action = ml::detail::InRegion<Dim>{};

  [[nodiscard]] ml::detail::SteadyDiffusion<Dim> factory(
      const ml::SolverOptions& solver = {}) const {
    return ml::detail::steady_diffusion(box, action, options, solver);
  }
};

struct Answer {
  double loss = 0;
  Vector state;
  Vector gradient;
};

/// A smooth Gaussian field from random waves, with about this variance and correlation length.
template <int Dim>
Vector waves(const ml::Box<Dim>& box, int level, double variance, unsigned seed,
             double length = 0.15) {
  constexpr int count = 12;
  std::mt19937 engine(seed);
  const auto uniform = [&] { return static_cast<double>(engine()) / std::mt19937::max() * 2 - 1; };
  Vector y = Vector::Zero(box.nodes(level));
  for (int wave = 0; wave < count; ++wave) {
    ml::Point<Dim> number{};
    for (int a = 0; a < Dim; ++a) number[a] = (1 + wave % 3) * uniform() / length / box.length(a);
    const double phase = std::numbers::pi * uniform();
    for (Index i = 0; i < y.size(); ++i) {
      const ml::Point<Dim> x = box.point(level, i);
      y[i] += std::cos(std::inner_product(x.begin(), x.end(), number.begin(), phase));
    }
  }
  return (y * std::sqrt(2 * variance / count)).template cast<float>().template cast<double>();
}

/// Textbook P1 elements in double, simplex by simplex, with a sparse Cholesky factorisation. It
/// serves nodal controls, and data that are declared smooth.
template <int Dim>
class Reference {
 public:
  explicit Reference(const Case<Dim>& problem)
      : case_(problem),
        size_(problem.box.nodes(0)),
        fixed_(Vector::Zero(size_)),
        values_(fixed_),
        source_(fixed_),
        target_(fixed_),
        reaction_(fixed_) {
    Entries loss_mass;
    Entries control_mass;
    for (Index i = 0; i < box().simplices(0); ++i)
      add_cell(box().simplex(0, i), loss_mass, control_mass);
    for (const int precedence : {0, 1, 2}) {
      std::map<Index, std::map<std::string, double>> values;  // By node, and by who sets them.
      for (int side = 0; side < 2 * Dim; ++side) add_side(side, precedence, control_mass, values);
      for (const auto& [node, given] : values) {
        fixed_[node] = 1;
        values_[node] = 0;
        for (const auto& one : given)
          values_[node] += one.second / static_cast<double>(given.size());
      }
    }
    loss_mass_ = matrix(loss_mass);
    control_mass_ = matrix(control_mass);
    weights = control_mass_ * Vector::Ones(size_);
  }

  [[nodiscard]] Answer solve(const Vector& y, const Vector& z) const {
    const Sparse whole = stiffness(y);
    const Vector free = 1 - fixed_.array();
    Entries kept;
    for (Index column = 0; column < size_; ++column) {
      kept.emplace_back(column, column, fixed_[column]);
      for (Sparse::InnerIterator entry(whole, column); entry; ++entry) {
        kept.emplace_back(entry.row(), column, free[entry.row()] * free[column] * entry.value());
      }
    }
    const Eigen::SimplicialLDLT<Sparse> factors(matrix(kept));
    const auto solve_free = [&](const Vector& b) {
      return Vector(factors.solve(Vector(free.cwiseProduct(b))));
    };
    const auto* boundary = std::get_if<ml::detail::OnBoundary>(&case_.action);
    const bool as_value = boundary != nullptr && boundary->acts_as == ml::Condition::value;
    Vector u = values_;
    Vector load = source_;
    if (as_value) u += Vector((weights.array() > 0).select(z, 0));
    if (!as_value) load += control_mass_ * z;
    u += solve_free(load - whole * u);
    const Vector slope = loss_mass_ * u - target_;
    const Vector p = solve_free(slope);
    const Vector derivative = as_value ? Vector(slope - whole * p) : Vector(control_mass_ * p);
    return {(u.dot(slope - target_) + target_square_) / 2, u,
            (weights.array() > 0).select(derivative.cwiseQuotient(weights), 0)};
  }

  Vector weights;  ///< Of the control's inner product.

 private:
  using Entries = std::vector<Eigen::Triplet<double>>;

  [[nodiscard]] const ml::Box<Dim>& box() const { return case_.box; }

  [[nodiscard]] Sparse matrix(const Entries& entries) const {
    Sparse result(size_, size_);
    result.setFromTriplets(entries.begin(), entries.end());
    return result;
  }

  template <std::size_t Corners>
  void add_mass(const std::array<Index, Corners>& nodes, double weight, Entries& entries) const {
    const double share =
        weight * ml::detail::measure_of(box(), 0, nodes) / (Corners * (Corners + 1));
    for (const Index i : nodes) {
      for (const Index j : nodes) entries.emplace_back(i, j, i == j ? 2 * share : share);
    }
  }

  void add_cell(const ml::Simplex<Dim>& cell, Entries& loss_mass, Entries& control_mass) {
    const auto* inside = std::get_if<ml::detail::InRegion<Dim>>(&case_.action);
    for_points(cell, [&](const ml::Point<Dim>& x, double share, const auto& hat) {
      const double weight = case_.options.weight(x), target = case_.options.target(x);
      target_square_ += share * weight * target * target;
      for (const Index node : cell) {
        target_[node] += share * hat(node) * weight * target;
        source_[node] += share * hat(node) * case_.options.source(x);
        reaction_[node] += share * hat(node) * case_.options.reaction(x);
        for (const Index other : cell) {
          const double mass = share * hat(node) * hat(other);
          loss_mass.emplace_back(node, other, weight * mass);
          if (inside != nullptr && inside->region(x) != 0)
            control_mass.emplace_back(node, other, mass);
        }
      }
    });
  }

  /// The rule of degree 2 whose points lie between the centre and the corners.
  template <std::size_t Corners, class Visit>
  void for_points(const std::array<Index, Corners>& nodes, const Visit& visit) const {
    const ml::Point<Dim> centre = ml::detail::centroid_of(box(), 0, nodes);
    const double pull = 1 / std::sqrt(Corners + 1.0);
    for (const Index corner : nodes) {
      ml::Point<Dim> x = box().point(0, corner);
      for (int a = 0; a < Dim; ++a) x[a] = pull * x[a] + (1 - pull) * centre[a];
      visit(x, ml::detail::measure_of(box(), 0, nodes) / Corners,
            [&](Index node) { return (1 - pull) / Corners + (node == corner ? pull : 0); });
    }
  }

  void add_side(int side, int precedence, Entries& control_mass,
                std::map<Index, std::map<std::string, double>>& values) {
    const std::string name(ml::detail::box_sides[side]);
    const auto& given = case_.options.boundary;
    const auto* boundary = std::get_if<ml::detail::OnBoundary>(&case_.action);
    const bool controlled =
        boundary && std::count(boundary->parts.begin(), boundary->parts.end(), name);
    if (precedence != (controlled ? 2 : int{given.contains(name)})) return;
    ml::BoundaryCondition<Dim> condition;
    if (given.contains("default")) condition = given.at("default");
    if (controlled) condition = {boundary->acts_as};
    if (given.contains(name)) condition = given.at(name);
    for (const auto& facet : box().facets(0, name)) {
      if (controlled) add_mass(facet, 1, control_mass);
      for_points(facet, [&](const ml::Point<Dim>& x, double share, const auto& hat) {
        for (const Index node : facet) {
          if (condition.kind == ml::Condition::flux) {
            source_[node] += share * hat(node) * condition.data(x);
          } else {
            values[node][given.contains(name) ? name : ""] = condition.data(box().point(0, node));
          }
        }
      });
    }
  }

  [[nodiscard]] Sparse stiffness(const Vector& y) const {
    Entries entries;
    for (Index i = 0; i < size_; ++i) entries.emplace_back(i, i, reaction_[i]);
    for (Index number = 0; number < box().simplices(0); ++number) {
      const ml::Simplex<Dim> cell = box().simplex(0, number);
      Eigen::Matrix<double, Dim + 1, Dim + 1> corners;
      double mean = 0;
      for (int i = 0; i <= Dim; ++i) {
        corners(i, Dim) = 1;
        for (int a = 0; a < Dim; ++a)
          corners(i, a) = box().point(0, cell[i])[a] - box().point(0, cell[0])[a];
        mean += y[cell[i]] / (Dim + 1);
      }
      const Eigen::Matrix<double, Dim + 1, Dim + 1> hats = corners.inverse();
      const double factor = std::exp(mean) * ml::detail::measure_of(box(), 0, cell);
      for (int i = 0; i <= Dim; ++i) {
        for (int j = 0; j <= Dim; ++j) {
          double product = 0;
          for (int a = 0; a < Dim; ++a) product += hats(a, i) * hats(a, j);
          if (product != 0) entries.emplace_back(cell[i], cell[j], factor * product);
        }
      }
    }
    return matrix(entries);
  }

  Case<Dim> case_;
  Index size_;
  Vector fixed_;
  Vector values_;
  Vector source_;
  Vector target_;
  Vector reaction_;
  double target_square_ = 0;
  Sparse loss_mass_;
  Sparse control_mass_;
};

inline double distance(const Vector& found, const Vector& expected) {
  return (found - expected).norm() / std::max(expected.norm(), 1e-300);
}

inline Vector lane_of(const ml::ScaledLanes& lanes, int lane) {
  Vector values(lanes.values.size());
  for (Index i = 0; i < values.size(); ++i) values[i] = lanes(i, lane);
  return values;
}

inline ml::Lanes in_lanes(const std::vector<Vector>& samples) {
  ml::Lanes y(samples[0].size(), static_cast<int>(samples.size()));
  for (int lane = 0; lane < y.lanes(); ++lane) {
    for (Index i = 0; i < y.size(); ++i) y(i, lane) = static_cast<float>(samples[lane][i]);
  }
  return y;
}

inline Answer answer_of(ml::DiffusionSolver& solver, const Vector& y, const Vector& z) {
  Answer answer{solver.solve(y, z), {}, Vector::Constant(z.size(), NAN)};
  solver.state(answer.state);
  solver.gradient(answer.gradient);
  return answer;
}

inline std::vector<Answer> answers_of(ml::DiffusionSolver& solver, const std::vector<Vector>& ys,
                                      const Vector& z) {
  std::vector<double> losses(ys.size());
  ml::ScaledLanes u;
  ml::ScaledLanes g;
  solver.solve_lanes(in_lanes(ys), z, losses);
  solver.state_lanes(u);
  solver.gradient_lanes(g);
  std::vector<Answer> answers;
  answers.reserve(ys.size());
  for (int lane = 0; lane < std::ssize(ys); ++lane) {
    answers.push_back({losses[lane], lane_of(u, lane), lane_of(g, lane)});
  }
  return answers;
}

/// The largest relative difference in loss, state and gradient; NaN if any is.
inline double distance(const Answer& found, const Answer& expected) {
  const double loss = std::abs(found.loss - expected.loss) / std::max(expected.loss, 1e-300);
  const double state = distance(found.state, expected.state);
  const double gradient = distance(found.gradient, expected.gradient);
  return std::isnan(loss + state + gradient) ? NAN : std::max({loss, state, gradient});
}

/// A problem with every option drawn at random: counts, stretching, sides, data and control.
template <int Dim>
Case<Dim> random_case(unsigned seed, Index most_cells) {
  std::mt19937 engine(seed);
  const auto one_in = [&](unsigned count) { return engine() % count == 0; };
  ml::BoxOptions<Dim> shape;
  for (int a = 0; a < Dim; ++a) {
    shape.cells[a] = 1 + static_cast<Index>(engine() % (one_in(5) ? 3 : most_cells));
    shape.lower[a] = -0.25;
    shape.upper[a] = one_in(3) ? 0.125 * (1 + engine() % 24) : 1;
  }
  const auto wave = [](double number, double mean) {
    return ml::Function<Dim>([=](const ml::Point<Dim>& x) {
             return mean + std::sin(number * x[0] + 2 * x[Dim - 1] + x[Dim / 2]);
           })
        .smooth();
  };
  Case<Dim> problem{ml::Box<Dim>(shape), {.target = wave(3, 0.5)}};
  if (one_in(2)) problem.options.weight = wave(2, 1);
  if (one_in(2)) problem.options.source = wave(4, 0);
  ml::detail::OnBoundary control{.parts = {},
                                 .acts_as = one_in(2) ? ml::Condition::value : ml::Condition::flux};
  const bool on_boundary = one_in(2);
  bool anchored = false;
  for (int side = 0; side < 2 * Dim; ++side) {
    const std::string name(ml::detail::box_sides[side]);
    ml::BoundaryCondition<Dim> condition{one_in(2) ? ml::Condition::value : ml::Condition::flux};
    if (on_boundary && one_in(3)) {
      control.parts.push_back(name);
      condition.kind = control.acts_as;
    }
    if (one_in(3)) condition.data = wave(side, 0.3);
    problem.options.boundary[name] = condition;
    anchored = anchored || condition.kind == ml::Condition::value;
  }
  if (!anchored || one_in(3)) problem.options.reaction = wave(1, 1.5);
  if (!control.parts.empty()) {
    problem.action = control;
  } else if (one_in(2)) {
    problem.action = ml::detail::InRegion<Dim>{ml::Function<Dim>([](const ml::Point<Dim>& x) {
                                                 return x[0] + x[Dim - 1] < 0.7071;
                                               }).smooth()};
  }
  return problem;
}

}  // namespace box_test
