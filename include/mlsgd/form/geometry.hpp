#pragma once

#include <mlsgd/fem/domain.hpp>
#include <mlsgd/fem/parents.hpp>
#include <mlsgd/fem/well_loads.hpp>
#include <mlsgd/form/statement.hpp>
#include <mlsgd/mesh/coarser.hpp>

namespace mlsgd::detail::forms {

using unstructured::Id;

/// A cell, or a facet or a point with the cell that holds it. Its nodes are in ascending order.
struct Entity {
  std::array<Id, 4> nodes{};
  std::array<Point<3>, 4> points{}, slopes{};
  PerCorner centre{};  ///< The hats there.
  Point<3> normal{};
  double measure = 0, diameter = 0;
  int level = 0;
};

template <int Dim>
Entity entity_of(Element<Dim> cell, int level) {
  constexpr double rounding = 1e-11;
  for (int k = 1; k <= Dim; ++k) {
    for (int m = k; m > 0 && cell.nodes[m] < cell.nodes[m - 1]; --m) {
      std::swap(cell.nodes[m], cell.nodes[m - 1]);
      std::swap(cell.points[m], cell.points[m - 1]);
    }
  }
  Entity entity{.measure = cell.measure, .level = level};
  const auto slopes = cell.gradients();
  for (int k = 0; k <= Dim; ++k) {
    entity.nodes[k] = static_cast<Id>(cell.nodes[k]);
    entity.points[k] = widened(cell.points[k]);
    entity.centre[k] = 1.0 / (Dim + 1);
    for (int m = 0; m < k; ++m)
      entity.diameter = std::max(entity.diameter, squared_distance(cell.points[k], cell.points[m]));
  }
  entity.diameter = std::sqrt(entity.diameter);
  // Exact zeros take a box's diagonal edges out of the matrix.
  for (int k = 0; k <= Dim; ++k) {
    for (int axis = 0; axis < Dim; ++axis)
      entity.slopes[k][axis] =
          std::abs(slopes[k][axis]) * entity.diameter < rounding ? 0 : slopes[k][axis];
  }
  return entity;
}

template <int Dim>
Point<Dim> point_of(const std::vector<double>& given) {
  require(given.size() == Dim, "weak form: a point needs {} coordinates, got {}", Dim,
          given.size());
  Point<Dim> x{};
  std::copy(given.begin(), given.end(), x.begin());
  require(std::isfinite(scalar_product(x, x)), "weak form: a point is not finite");
  return x;
}

struct ControlMap;
using AnyWells = std::variant<AtWells<1>, AtWells<2>, AtWells<3>>;

struct Entities {
  Index count = 0;
  std::function<Entity(Index)> at;
};

/// As points.
inline Entities centres_of(const Entities& whole) {
  return {whole.count, [whole](Index k) {
            Entity entity = whole.at(k);
            entity.measure = 1;
            return entity;
          }};
}

/// As points, in ascending order. Each goes with the last of its cells or facets.
inline Entities nodes_of(const Entities& whole, Index nodes) {
  constexpr Index corners = std::tuple_size_v<PerCorner>;
  const auto seats = std::make_shared<std::vector<Index>>(nodes, -1);
  for (Index k = 0; k < whole.count; ++k) {
    const Entity entity = whole.at(k);
    for (Index corner = 0; corner < corners; ++corner) {
      if (entity.centre[corner] > 0) (*seats)[entity.nodes[corner]] = k * corners + corner;
    }
  }
  std::erase(*seats, -1);
  return {std::ssize(*seats), [centres = centres_of(whole), seats](Index k) {
            Entity entity = centres.at((*seats)[k] / corners);
            entity.centre = {};
            entity.centre[(*seats)[k] % corners] = 1;
            return entity;
          }};
}

/// A mesh hierarchy of any dimension, as forms need it.
class Geometry {
 public:
  virtual ~Geometry() = default;
  [[nodiscard]] virtual Index nodes(int level) const = 0;
  [[nodiscard]] virtual Index cells(int level) const = 0;
  [[nodiscard]] virtual Point<3> point(int level, Index node) const = 0;
  /// See `parents_on`.
  [[nodiscard]] virtual std::vector<std::array<Id, 2>> parents(int level) const = 0;
  [[nodiscard]] virtual Index coarsest_nodes() const = 0;
  /// Some may come twice.
  [[nodiscard]] virtual std::vector<Index> nodes_on(int level, const std::string& part) const = 0;
  /// Each node's share of the facets of some parts, which may overlap.
  [[nodiscard]] virtual std::vector<double> measures_on(
      int level, const std::vector<std::string>& parts) const = 0;
  [[nodiscard]] virtual Partition partition(int level, int ranks) const = 0;
  [[nodiscard]] virtual Entities entities(int level, const Place& place) const = 0;
  /// With what is narrower than a cell: its data, and the state near wells. It then refers to this.
  [[nodiscard]] virtual Statement resolved(Statement statement,
                                           const ControlMap& controls) const = 0;
  [[nodiscard]] virtual std::optional<Coarser<std::shared_ptr<const Geometry>>> coarser() const = 0;
  /// Calls `visit(well, node, load)`.
  virtual void well_loads(const AnyWells& wells, int level,
                          Callback<Index, Index, double> visit) const = 0;
};

/// mlsgd::compiled holds it.
template <int Dim>
void resolve(Statement& statement, const Geometry& geometry, const Domain<Dim>& domain,
             const ControlMap& controls);

template <MeshHierarchy M>
class GeometryOf final : public Geometry {
  static constexpr int dim = M::dimension;
  static constexpr bool is_bundled = requires(const M mesh) { coarser_mesh(mesh); };

 public:
  explicit GeometryOf(const M& mesh) : mesh_(mesh), domain_(mesh) {}

  [[nodiscard]] Index nodes(int level) const override { return mesh_.nodes(level); }
  [[nodiscard]] Index cells(int level) const override { return mesh_.simplices(level); }
  [[nodiscard]] Point<3> point(int level, Index node) const override {
    return widened(mesh_.point(level, node));
  }

  [[nodiscard]] std::vector<std::array<Id, 2>> parents(int level) const override {
    return parents_on(mesh_, level);
  }
  [[nodiscard]] Index coarsest_nodes() const override { return detail::coarsest_nodes(mesh_); }

  [[nodiscard]] std::vector<Index> nodes_on(int level, const std::string& part) const override {
    std::vector<Index> found;
    for (const Element<dim>& facet : facets(level, part))
      found.insert(found.end(), facet.nodes.begin(), facet.nodes.begin() + facet.corners);
    return found;
  }

  [[nodiscard]] std::vector<double> measures_on(
      int level, const std::vector<std::string>& parts) const override {
    std::vector<Index> pieces;
    for (const std::string& part : parts) {
      for (const Index piece : domain_.pieces(part, "weak form")) pieces.push_back(piece);
    }
    std::sort(pieces.begin(), pieces.end());
    pieces.erase(std::unique(pieces.begin(), pieces.end()), pieces.end());
    std::vector<double> sums(nodes(level));
    for (const Index piece : pieces) {
      domain_.for_each_facet(level, piece, [&](const Element<dim>& facet) {
        for (int k = 0; k < facet.corners; ++k)
          sums[facet.nodes[k]] += facet.measure / facet.corners;
      });
    }
    return sums;
  }

  [[nodiscard]] Partition partition(int level, int ranks) const override {
    return node_parts(mesh_, level, ranks);
  }

  [[nodiscard]] Entities entities(int level, const Place& place) const override {
    if (place.among != Place::Kind::points) {
      const Entities whole = entities(level, {place.among, place.name});
      return place.at_centres ? centres_of(whole) : nodes_of(whole, nodes(level));
    }
    if (place == Place())
      return {cells(level),
              [this, level](Index k) { return entity_of(domain_.cell(level, k), level); }};
    const auto listed = std::make_shared<const std::vector<Entity>>(
        place.kind == Place::Kind::cells    ? in_group(level, place.name)
        : place.kind == Place::Kind::facets ? on_part(level, place.name)
                                            : at_points(level, place));
    return {std::ssize(*listed), [listed](Index k) { return (*listed)[k]; }};
  }

  [[nodiscard]] Statement resolved(Statement statement, const ControlMap& controls) const override {
    resolve<dim>(statement, *this, domain_, controls);
    return statement;
  }

  [[nodiscard]] std::optional<Coarser<std::shared_ptr<const Geometry>>> coarser() const override {
    if constexpr (is_bundled) {
      return on_coarser_mesh(mesh_, false, [](const M& coarse) -> std::shared_ptr<const Geometry> {
        return std::make_shared<const GeometryOf>(coarse);
      });
    }
    return {};
  }

  void well_loads([[maybe_unused]] const AnyWells& wells, [[maybe_unused]] int level,
                  [[maybe_unused]] Callback<Index, Index, double> visit) const override {
    if constexpr (is_bundled) visit_well_loads(mesh_, std::get<AtWells<dim>>(wells), level, visit);
  }

 private:
  [[nodiscard]] std::vector<Element<dim>> facets(int level, const std::string& part) const {
    std::vector<Element<dim>> found;
    for (const Index piece : domain_.pieces(part, "weak form"))
      domain_.for_each_facet(level, piece,
                             [&](const Element<dim>& facet) { found.push_back(facet); });
    return found;
  }

  [[nodiscard]] std::vector<Entity> in_group(int level, const std::string& name) const {
    require(!std::same_as<M, Box<dim>>,
            "weak form: a box has no group of cells \"{}\"; multiply the term by a condition, or "
            "use form::on for a side",
            name);
    std::vector<bool> belongs(cells(0));
    for (const Index cell : domain_.group(name, "weak form")) belongs[cell] = true;
    std::vector<Entity> found;
    for (Index number = 0; number < cells(level); ++number) {
      const Element<dim> cell = domain_.cell(level, number);
      if (belongs[cell.origin]) found.push_back(entity_of(cell, level));
    }
    return found;
  }

  /// A facet inside the mesh goes with the first of its two cells.
  [[nodiscard]] std::vector<Entity> on_part(int level, const std::string& part) const {
    std::map<std::array<Id, dim>, double> measures;
    std::vector<std::uint8_t> touched(nodes(level));
    for (const Element<dim>& facet : facets(level, part)) {
      require(facet.corners == dim, "weak form: \"{}\" is a point; a term there needs at_points",
              part);
      std::array<Id, dim> key{};
      for (int k = 0; k < dim; ++k) touched[key[k] = static_cast<Id>(facet.nodes[k])] = 1;
      std::sort(key.begin(), key.end());
      measures[key] = facet.measure;
    }
    std::vector<Entity> found;
    for (Index number = 0; number < cells(level); ++number) {
      const Element<dim> cell = domain_.cell(level, number);
      int count = 0;
      for (int k = 0; k <= dim; ++k) count += touched[cell.nodes[k]];
      for (int apart = 0; apart <= dim && count >= dim; ++apart) {
        Entity entity = entity_of(cell, level);
        std::array<Id, dim> key{};
        for (int k = 0; k < dim; ++k) key[k] = entity.nodes[k < apart ? k : k + 1];
        if (!measures.contains(key)) continue;
        entity.measure = measures.extract(key).mapped();
        const Point<3>& inwards = entity.slopes[apart];
        for (int axis = 0; axis < dim; ++axis)
          entity.normal[axis] = -inwards[axis] / std::sqrt(scalar_product(inwards, inwards));
        for (int k = 0; k <= dim; ++k) entity.centre[k] = k == apart ? 0 : 1.0 / dim;
        found.push_back(entity);
      }
    }
    return found;
  }

  [[nodiscard]] std::vector<Entity> at_points(int level, const Place& place) const {
    constexpr double rounding = 1e-9;
    require(!place.points.empty(), "weak form: at_points needs at least one");
    std::vector<Point<dim>> points;
    points.reserve(place.points.size());
    for (const std::vector<double>& given : place.points) points.push_back(point_of<dim>(given));
    std::vector<Entity> found;
    for (const Location<dim>& at : domain_.locate(level, points)) {
      require(at.distance <= rounding * std::pow(mesh_.measure(), 1.0 / dim),
              "weak form: the point at {} lies {:.3g} outside the domain",
              domain_.describe(points[found.size()]), at.distance);
      Element<dim> cell{.measure = 1};
      for (int k = 0; k <= dim; ++k)
        cell.points[k] = mesh_.point(level, cell.nodes[k] = at.nodes[k]);
      Entity& entity = found.emplace_back(entity_of(cell, level));
      for (int k = 0; k <= dim; ++k)
        entity.centre[std::find(entity.nodes.begin(), entity.nodes.end(), at.nodes[k]) -
                      entity.nodes.begin()] = at.weights[k];
    }
    return found;
  }

  M mesh_;
  DomainOf<M> domain_;
};

}  // namespace mlsgd::detail::forms
