// One random problem, stated in ways that take different routes through the engine.

#include <mlsgd/controls/wells.hpp>
#include <mlsgd/pde/diffusion.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>
#include <mlsgd/pde/varying_diffusion.hpp>

#include "solved.hpp"

namespace equivalence_test {
namespace {

using ml::Condition;
using ml::Index;
using ml::Vector;
constexpr int width = ml::detail::simd::width;
constexpr int level = 2;
constexpr double ages = 1e9;  // So long that the storage plays no part.

struct Answer {
  double loss = 0;
  Vector gradient, outputs, output_gradient;
};

/// Lane 1 of a batch, or a sample alone. Nothing here needs double.
template <class Solvers>
Answer answer_of(const Solvers& pde, const Vector& y, const Vector& z, int lanes) {
  auto solver = pde.make({level, lanes});
  const int lane = std::min(lanes - 1, 1);
  ml::Lanes input(y.size(), lanes);
  for (Index k = 0; k < y.size() * lanes; ++k)
    input.data()[k] = static_cast<float>(y[k / lanes] * (k % lanes == lane ? 1 : 0.9));
  Index entries = 0;
  for (const ml::Output& output : pde.outputs()) entries += output.entries;
  std::array<double, width> losses{};
  std::vector<double> values(entries * lanes), weights(values.size(), 1);
  ml::ScaledLanes of_loss, of_outputs;
  solver.solve_lanes(input, z, losses);
  solver.outputs_lanes(values);
  solver.gradient_lanes(of_loss);
  solver.output_gradient_lanes(weights, of_outputs);
  if (lanes > 1) CHECK(!solver.in_double(lane));
  Answer found{losses[lane], z, Vector(entries), z};
  for (Index e = 0; e < entries; ++e) found.outputs[e] = values[e * lanes + lane];
  for (Index k = 0; k < z.size(); ++k) {
    found.gradient[k] = of_loss(k, lane);
    found.output_gradient[k] = of_outputs(k, lane);
  }
  return found;
}

void check_alike(const Answer& found, const Answer& expected, const char* way) {
  constexpr double share = 2e-4;
  CAPTURE(way);
  CHECK(found.loss == Approx(expected.loss).epsilon(share));
  for (const auto part : {&Answer::gradient, &Answer::outputs, &Answer::output_gradient})
    CHECK((found.*part - expected.*part).norm() <= share * (expected.*part).norm());
}

template <int Dim>
class Drawn {
  using X = const ml::Point<Dim>&;
  using Function = ml::Function<Dim>;

 public:
  explicit Drawn(unsigned seed) : random_(seed) {
    for (int axis = 0; axis < Dim; ++axis) {
      shape_.cells[axis] = 2 + static_cast<Index>(random_() % (Dim == 2 ? 9 : 2));
      shape_.upper[axis] = 1 + number() / 4;
    }
    datum_ = 100 * number();
    plain_ = {.target = datum_ + number(),
              .source = 2 + number(),
              .reaction = seed % 2 == 0 ? 0 : 0.01,
              .boundary = {{"default", {Condition::flux, number()}},
                           {"left", {Condition::value, datum_ + 1}},
                           {"right", {Condition::value, datum_}},
                           {"top", {Condition::transfer, 2 + number(), datum_ + number()}}},
              .mean = number()};
    add_output("head", ml::OutputKind::at).points = {ml::PerAxis<double, Dim>(0.31)};
    add_output("mean", ml::OutputKind::average);
  }

  void check_all_ways() {
    const ml::Box<Dim> box(shape_);
    const ml::Mesh<Dim> mesh(shapes::rough_box<Dim>(shape_, 0));
    const Vector z = random_vector(random_, 2, 3);
    const auto exact_on = [&](const auto& domain) {
      return answer_of(lognormal_diffusion(wells(domain), plain_, {.tolerance = 1e-10}),
                       field(domain), z, 1);
    };
    add_output("spring", ml::OutputKind::flow).part = "right";
    check_alike(answer_of(as_form(box), field(box), z, width), exact_on(box), "a form");

    add_output("leak", ml::OutputKind::flow, true).part = "top";
    add_output("peak", ml::OutputKind::max, true);
    const Answer exact = exact_on(box);
    for (const int lanes : {1, width}) {
      CAPTURE(lanes);
      check_ways_on(box, z, lanes, exact);
      INFO("on the mesh");
      // Refined tetrahedra have other diagonals than a box's.
      check_ways_on(mesh, z, lanes, Dim == 2 ? exact : exact_on(mesh));
    }
  }

 private:
  ml::StateOutput<Dim>& add_output(const char* name, ml::OutputKind kind, bool change = false) {
    ml::StateOutput<Dim>& output = plain_.outputs.emplace_back();
    output.name = name, output.kind = kind, output.change = change;
    return output;
  }

  double number() { return shapes::signed_unit(random_); }

  /// On nodes, since a box shares a point among a whole cell's corners, and a mesh among a
  /// simplex's.
  template <class M>
  [[nodiscard]] ml::Wells<M> wells(const M& mesh) const {
    const ml::Box<Dim> box(shape_);
    std::vector<ml::Well<Dim>> both{{.name = "A"}, {.name = "B"}};
    for (int axis = 0; axis < Dim; ++axis) {
      both[0].at[axis] = box.coordinate(level, axis, 3);
      both[1].at[axis] = box.coordinate(level, axis, box.cells(level, axis) - 2 - axis);
    }
    return {mesh, both, ml::Pumping::extract};
  }

  /// With a parameter of 1 after it, if one is wanted.
  template <class M>
  static Vector field(const M& mesh, Index parameters = 0) {
    Vector y = Vector::Ones(mesh.nodes(level) + parameters);
    for (Index node = 0; node < mesh.nodes(level); ++node)
      y[node] = static_cast<float>(
          std::sin(7 * mesh.point(level, node)[0] + 5 * mesh.point(level, node)[Dim - 1]));
    return y;
  }

  /// The same, where the parameter is 1. It is not where it has its median.
  static Function times_parameter(const Function& data) {
    return ml::varying<Dim>({{[](const ml::Moment& at) { return at.parameters[0]; }, data,
                              ml::Varies::with_parameters}});
  }

  template <class M>
  void check_ways_on(const M& mesh, const Vector& z, int lanes, const Answer& exact) const {
    constexpr ml::SolverOptions solver{.tolerance = 1e-5};
    check_alike(answer_of(lognormal_diffusion(wells(mesh), plain_, solver), field(mesh), z, lanes),
                exact, "plain");

    // Each more of them takes a further part of the tables off its fixed route.
    ml::DiffusionOptions<Dim> varied = plain_;
    const ml::VaryingOptions<Dim> uncertain{
        .parameters = {{"r", ml::Distribution::uniform, 0.7, 1.1}}, .solver = solver};
    for (Function* data :
         {&varied.source, &varied.mean, &varied.boundary["default"].data, &varied.reaction,
          &varied.boundary["top"].data, &varied.boundary["left"].data, &varied.target}) {
      *data = times_parameter(*data);
      check_alike(
          answer_of(varying_diffusion(wells(mesh), varied, uncertain), field(mesh, 1), z, lanes),
          exact, "parameters");
    }

    Answer lasting =
        answer_of(varying_diffusion(wells(mesh), plain_, {.time = {{ages}}, .solver = solver}),
                  field(mesh), z, lanes);
    lasting.loss /= ages;
    lasting.output_gradient *= ages;
    check_alike(lasting, exact, "one long period");
  }

  [[nodiscard]] auto as_form(const ml::Box<Dim>& box) const {
    const auto of = [](const Function& data) { return data.constant().value(); };
    const auto& top = plain_.boundary.at("top");
    auto form = weak_form(wells(box),
                          [&](auto at, auto u, auto v, auto z) {
                            return exp(at.y + of(plain_.mean)) * dot(grad(u), grad(v)) -
                                   of(plain_.source) * v + nodal((of(plain_.reaction) * u - z) * v);
                          },
                          {.tolerance = 1e-5})
                    .term(ml::form::on("top"),
                          [&](auto, auto u, auto v, auto) {
                            return nodal(of(top.data) * (u - of(top.ambient)) * v);
                          })
                    .fix("left", datum_ + 1)
                    .fix("right", datum_)
                    .loss([&](auto, auto u) { return square(u - of(plain_.target)) / 2; })
                    .output("head", ml::form::at_points({std::vector<double>(Dim, 0.31)}),
                            [](auto, auto u) { return u; })
                    .output("mean", [&](auto, auto u) { return u / box.measure(); })
                    .flow("spring", "right");
    for (const std::string& side : box.boundary_names()) {
      if (plain_.boundary.contains(side)) continue;
      form = form.term(ml::form::on(side), [&](auto, auto, auto v, auto) {
        return -of(plain_.boundary.at("default").data) * v;
      });
    }
    return form;
  }

  std::mt19937 random_;
  ml::BoxOptions<Dim> shape_;
  ml::DiffusionOptions<Dim> plain_;
  double datum_;
};

}  // namespace

TEST_CASE("one problem has one answer, however it is stated", "[long]") {
  for (unsigned seed = 0; seed < 4; ++seed) {
    CAPTURE(seed);
    Drawn<2>(seed).check_all_ways();
  }
  Drawn<3>(5).check_all_ways();
}

}  // namespace equivalence_test
