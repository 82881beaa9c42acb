#include <mlsgd/fields/ensemble.hpp>
#include <mlsgd/fields/site_field.hpp>
#include <set>

#include "meshes/shapes.hpp"
#include "support/bessel.hpp"
#include "support/catch.hpp"

namespace site_tests {

namespace ml = mlsgd;
using Matrix = std::vector<std::vector<double>>;

/// Dense kriging with Bessel functions. The axes are the turned ones, as rows.
template <int Dim>
struct Posterior {
  ml::SiteFieldOptions<Dim> options;
  std::array<ml::Point<Dim>, Dim> axes;

  [[nodiscard]] double prior(const ml::Point<Dim>& a, const ml::Point<Dim>& b) const {
    double square = 0;
    for (int k = 0; k < Dim; ++k) {
      double along = 0;
      for (int i = 0; i < Dim; ++i) along += axes[k][i] * (a[i] - b[i]);
      square += std::pow(along / options.prior.length[k], 2);
    }
    const double nu = options.prior.smoothness, r = std::sqrt(2 * nu * square);
    const double shape =
        r < 1e-12 ? 1
                  : std::pow(2, 1 - nu) / std::tgamma(nu) * std::pow(r, nu) * cyl_bessel_k(nu, r);
    return options.prior.variance * shape + options.mean_variance;
  }

  /// The mean, and then the covariance, by conditioning on one measurement after the other.
  [[nodiscard]] std::pair<std::vector<double>, Matrix> at(
      std::vector<ml::Point<Dim>> points) const {
    const std::size_t count = points.size();
    for (const auto& one : options.measurements) points.push_back(one.at);
    std::vector<double> mean;
    Matrix covariance(points.size(), std::vector<double>(points.size()));
    for (std::size_t i = 0; i < points.size(); ++i) {
      mean.push_back(options.prior.mean(points[i]));
      for (std::size_t j = 0; j <= i; ++j)
        covariance[i][j] = covariance[j][i] = prior(points[i], points[j]);
    }
    for (std::size_t m = count; m < points.size(); ++m) {
      const auto& one = options.measurements[m - count];
      const std::vector<double> row = covariance[m];
      // The manual gives every measurement an error of at least 3e-5 σ.
      const double total = row[m] + one.error * one.error + 1e-9 * options.prior.variance;
      const double surprise = one.value - mean[m];
      for (std::size_t i = 0; i < points.size(); ++i) {
        mean[i] += row[i] / total * surprise;
        for (std::size_t j = 0; j < points.size(); ++j) covariance[i][j] -= row[i] * row[j] / total;
      }
    }
    return {mean, covariance};
  }
};

template <class M>
auto probes_of(const M& mesh, int level) {
  std::mt19937 random(2);
  std::vector<ml::Index> nodes{0, mesh.nodes(level) - 1};
  // In runs, so that close pairs are among them.
  while (nodes.size() < 80)
    nodes.push_back(nodes.size() % 3 == 0 ? random() % mesh.nodes(level)
                                          : (nodes.back() + 1) % mesh.nodes(level));
  std::vector<ml::Point<M::dimension>> points(nodes.size());
  for (std::size_t k = 0; k < nodes.size(); ++k) points[k] = mesh.point(level, nodes[k]);
  return std::pair(nodes, points);
}

/// The sampler is linear in its normals, so drawing from each in turn gives its law without any
/// sampling error. Returns the largest error of the covariance, over the variance.
template <class M>
double error_of_law(const M& mesh, int level, const Posterior<M::dimension>& exact) {
  const auto [nodes, points] = probes_of(mesh, level);
  const auto [mean, covariance] = exact.at(points);
  const auto field = ml::site_field(mesh, exact.options);
  // Values that a very smooth field could never take are fitted by the rounding of its covariance.
  const double margin = field.warnings(level).empty() ? 2e-4 : 0.02;
  ml::detail::SiteSampler sampler = field.make({level});
  constexpr int lanes = ml::detail::simd::width;
  const ml::Index normals = (mesh.nodes(level) / 16 + 1) * 16;
  std::vector<float> units(normals * lanes);
  ml::Lanes centre, drawn;
  sampler.draw_lanes(ml::LaneNoise({}, 0, lanes, units), centre);
  for (std::size_t i = 0; i < nodes.size(); ++i)
    REQUIRE(centre(nodes[i], 0) == Approx(mean[i]).margin(margin));
  Matrix found(nodes.size(), std::vector<double>(nodes.size()));
  for (ml::Index first = 0; first < normals; first += lanes) {
    std::fill(units.begin(), units.end(), 0.F);
    for (int lane = 0; lane < lanes; ++lane) units[lane * normals + first + lane] = 1;
    sampler.draw_lanes(ml::LaneNoise({}, 0, lanes, units), drawn);
    for (int lane = 0; lane < lanes; ++lane) {
      std::vector<double> effect;
      for (const ml::Index node : nodes) effect.push_back(drawn(node, lane) - centre(node, 0));
      for (std::size_t i = 0; i < nodes.size(); ++i) {
        for (std::size_t j = 0; j <= i; ++j) found[i][j] += effect[i] * effect[j];
      }
    }
  }
  double worst = 0;
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    for (std::size_t j = 0; j <= i; ++j)
      worst = std::max(worst, std::abs(found[i][j] - covariance[i][j]));
  }
  return worst / exact.options.prior.variance;
}

ml::Point<2> towards(double degrees) {
  return {std::cos(degrees * std::numbers::pi / 180), std::sin(degrees * std::numbers::pi / 180)};
}

TEST_CASE("a conditioned field has the mean and the covariance of dense kriging", "[long]") {
  const double nu = GENERATE(0.2, 0.5, 1.0, 2.5, 12.0, 30.0), angle = GENERATE(0, 30);
  const double length = GENERATE(0.05, 0.3, 5);
  Posterior<2> exact{
      {{1.5, nu, {length, angle == 0 ? length : length / 8}, [](ml::Point<2> x) { return x[0]; }},
       {angle}},
      {towards(angle), towards(angle + 90)}};
  exact.options.measurements = {
      {{0.25, 0.25}, 0.5}, {{0.31, 0.62}, 0.2}, {{0.32, 0.62}, 0.21}, {{1, 0.9}, 1.1}};
  exact.options.mean_variance = angle == 0 ? 0 : 3;
  const double on_box = error_of_law(ml::Box<2>({.cells = 6}), 3, exact);
  const double on_mesh = error_of_law(shapes::rough_cube<2>(9), 2, exact);
  const double on_level_0 = error_of_law(shapes::rough_cube<2>(9), 0, exact);
  CAPTURE(nu, angle, length, on_box, on_mesh, on_level_0);
  CHECK(std::max({on_box, on_mesh, on_level_0}) < 0.012);
}

TEST_CASE("clusters of measurements do not crowd out a node's other neighbours") {
  Posterior<2> exact{{{2, GENERATE(0.5, 1.0, 2.5), 0.3}}, {{{1, 0}, {0, 1}}}};
  const bool is_line = GENERATE(false, true);
  std::mt19937 random(4);
  std::uniform_real_distribution<double> scatter(-0.03, 0.03);
  for (int k = 0; k < 240; ++k) {
    const double x = (k % 2 == 0 ? 0.3 : 0.65) + (is_line ? 0 : scatter(random));
    exact.options.measurements.push_back({{x, 0.5 + (is_line ? 8 : 1) * scatter(random)}, 0});
  }
  CHECK(error_of_law(ml::Box<2>({.cells = 8}), 1, exact) < 0.012);
}

TEST_CASE("a field turns in 3D, and follows logs along boreholes") {
  // A quarter turn about z, 30° about the new y, and a quarter turn about the new x.
  const auto [cosine, sine] = towards(30);
  Posterior<3> exact{{{1, GENERATE(0.5, 1.5), {1, 0.1, 0.4}}, {90, 30, 90}},
                     {{{0, cosine, -sine}, {0, sine, cosine}, {1, 0, 0}}}};
  for (int k = 0; k < 40; ++k)
    exact.options.measurements.push_back(
        {{k % 2 == 0 ? 0.3 : 0.7, 0.45, k / 40.0}, std::sin(k / 9.0)});
  CHECK(error_of_law(shapes::rough_cube<3>(3), 2, exact) < 0.02);
  CHECK(error_of_law(ml::Box<1>({.cells = 5}), 5,
                     Posterior<1>{{{1, 1, 0.2}, {}, {{{0.33}, 1}}}, {{{1}}}}) < 0.005);
}

TEST_CASE("measurements with errors, and an unknown mean") {
  const ml::Mesh<2> mesh = shapes::rough_cube<2>(5);
  Posterior<2> exact{{{2, 1, 0.3}, {}, {}, GENERATE(0.0, 1e6)}, {{{1, 0}, {0, 1}}}};
  exact.options.measurements = {{mesh.point(0, 0), 1, 0.7},
                                {mesh.point(0, 0), 2, 0.5},
                                {{0.2, 0.1}, 0.4, 0.3},
                                {mesh.point(0, 35), -1},
                                {{0.5, 0.5}, 9, 1e9}};
  const auto [nodes, points] = probes_of(mesh, 1);
  const auto [mean, covariance] = exact.at(points);
  const auto field = ml::site_field(mesh, exact.options);
  ml::detail::SiteSampler fine = field.make({1}), coarse = field.make({0});
  constexpr int samples = 20000;
  std::vector<double> sums(nodes.size()), squares(nodes.size());
  ml::Vector y, below;
  for (int s = 0; s < samples; ++s) {
    fine.draw(ml::Noise({.seed = 4}, s), y);
    for (std::size_t i = 0; i < nodes.size(); ++i)
      sums[i] += y[nodes[i]], squares[i] += std::pow(y[nodes[i]] - mean[i], 2);
  }
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    const double variance = std::max(covariance[i][i], 0.0);
    CHECK(sums[i] / samples == Approx(mean[i]).margin(4.5 * std::sqrt(variance / samples) + 1e-5));
    CHECK(squares[i] / samples ==
          Approx(variance).margin(4.5 * variance * std::sqrt(2.0 / samples) + 1e-8));
  }

  ml::Lanes in_lanes;
  coarse.draw(ml::Noise({.seed = 4}, samples - 1), below);
  fine.draw_lanes(ml::LaneNoise({.seed = 4}, samples - 2, ml::detail::simd::width), in_lanes);
  for (ml::Index node = 0; node < y.size(); ++node) {
    const auto [a, b] = mesh.parents(1, node);
    if (a == b) REQUIRE(y[node] == below[a]);
    REQUIRE(in_lanes(node, 1) == Approx(y[node]).margin(1e-4));
  }
}

TEST_CASE("an ensemble is judged by members that did not shape the control") {
  const ml::Box<2> box({.cells = 2});
  const ml::Index members = GENERATE(2, 5, 30);
  // Member m is m plus a checkerboard on level 1, whose mean is 0 in each cell of level 0.
  const auto read = [](ml::Index member) {
    std::vector<double> cells(16);
    for (int k = 0; k < 16; ++k) cells[k] = static_cast<double>(member + (k + k / 4) % 2) - 0.5;
    return cells;
  };
  const auto fields = ml::ensemble(box, {members, {1, true}, read}, {true, GENERATE(0.0, 1e6)});
  std::map<ml::Purpose, std::set<double>> seen;
  ml::Vector coarse, fine;
  for (const ml::Purpose purpose :
       {ml::Purpose::descent, ml::Purpose::judging, ml::Purpose::evaluation}) {
    for (int s = 0; s < 600; ++s) {
      const ml::Noise noise({.purpose = purpose}, s);
      fields.make({0}).draw(noise, coarse), fields.make({2}).draw(noise, fine);
      REQUIRE((fine[1] == coarse[3] - 0.5 && fine[2] == coarse[3] + 0.5));
      if (purpose == ml::Purpose::evaluation)
        REQUIRE(coarse[0] == static_cast<double>(s % members));
      seen[purpose].insert(coarse[0]);
    }
    CHECK(static_cast<double>(seen[purpose].size()) == fields.population(purpose));
  }
  std::set<double>& shaping = seen[ml::Purpose::descent];
  fields.make({0}).draw(ml::Noise({.purpose = ml::Purpose::centre}, 0), coarse);
  CHECK(coarse[0] * static_cast<double>(shaping.size()) ==
        Approx(std::accumulate(shaping.begin(), shaping.end(), 0.0)));
  for (const double member : seen[ml::Purpose::judging]) CHECK(shaping.insert(member).second);
  CHECK(std::ssize(shaping) == members);
}

}  // namespace site_tests
