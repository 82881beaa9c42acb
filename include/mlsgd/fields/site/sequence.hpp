#pragma once

#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/fields/site/kriging.hpp>
#include <mlsgd/fields/site/regression.hpp>

namespace mlsgd::detail::site {

/// A mesh hierarchy's nodes, as a Sequence needs them.
struct Nodes {
  int dimension = 0;
  std::function<Index(int level)> count{};
  std::function<Point<3>(int level, Index node)> point{};  ///< In correlation lengths.
  /// Its number one level down, or -1 if it is new.
  std::function<Index(int level, Index node)> coarser{};
  std::function<double(int level, Index node)> prior_mean{};
};

/// Draws a field point by point: the readings, the nodes of level 0, and then those that each level
/// adds. Each is conditioned on the nearest before it. So a level's field holds the coarser ones.
///
/// The values lie in this order: the readings, their normals, the constant's normal, the nodes.
class Sequence {
 public:
  /// What one level adds.
  struct Layer {
    Rows readings;  ///< Only on level 0.
    Rows rows;
    Index first = 0;            ///< The value of its first row.
    std::vector<Id> values;     ///< Of each node.
    std::vector<float> kriged;  ///< At each node, as is the next.
    std::vector<float> means;
  };

  /// The field is the prior mean plus `unit` × (constant + g), or without g if it is `flat`.
  Sequence(Nodes of_mesh, Kriging of_readings, double field_unit, bool flat)
      : nodes(std::move(of_mesh)),
        kriging(std::move(of_readings)),
        unit(field_unit),
        is_flat(flat) {}

  Nodes nodes;
  Kriging kriging;
  double unit;
  bool is_flat;
  Index constant = kriging.count() + kriging.noisy();

  const Layer& layer(int level) const {
    return layers_.get(level, [&] { return build(level); });
  }

  /// A layer for other points, which stands alone: what as many of level 0's first nodes tell of
  /// the field there. The points are in correlation lengths.
  [[nodiscard, gnu::cold]] Layer smoothed(std::span<const Point<3>> at,
                                          std::span<const double> prior_means) const {
    const Layer& whole = layer(0);
    const Index count = std::min(std::ssize(at), std::ssize(whole.values));
    Layer made{whole.readings, whole.rows.head(count), whole.first, {}, {}, {}};
    std::vector<Point<3>> points(kriging.count() + count);
    for (Index i = 0; i < kriging.count(); ++i) points[i] = kriging.readings[i].x;
    for (Index node = 0; node < std::ssize(whole.values); ++node) {
      if (const Index rank = whole.values[node] - whole.first; rank < count)
        points[kriging.count() + rank] = nodes.point(0, node);
    }
    const PointTree tree(points);
    add_rows(tree, std::ssize(at), made.rows,
             [&](Index k) { return std::pair(at[k], std::ssize(points)); });
    for (Index k = 0; k < std::ssize(at); ++k) {
      made.rows.rows[count + k].own = 0;
      made.values.push_back(static_cast<Id>(made.first + count + k));
      made.means.push_back(static_cast<float>(unit * kriging.mean_at(at[k]) + prior_means[k]));
    }
    return made;
  }

 private:
  static constexpr Index task_size = 256;

  [[nodiscard, gnu::cold]] Layer build(int level) const {
    constexpr Index most_nodes = Index{1} << 30;
    const Index count = nodes.count(level), known = level > 0 ? nodes.count(level - 1) : 0;
    require<MemoryExceeded>(count <= most_nodes, "field: level {} exceeds the limit of {} nodes",
                            level, most_nodes);
    const Layer* const below = level > 0 ? &layer(level - 1) : nullptr;
    Layer made{level == 0 ? kriging.deviations() : Rows(),
               {},
               constant + 1 + known,
               std::vector<Id>(count),
               std::vector<float>(count),
               std::vector<float>(count)};
    const Index first = kriging.count() + known;
    std::vector<Point<3>> points(first);
    std::vector<Index> added;
    for (Index i = 0; i < kriging.count(); ++i) points[i] = kriging.readings[i].x;
    for (Index node = 0; node < count; ++node) {
      const Index old = below != nullptr ? nodes.coarser(level, node) : -1;
      if (old < 0) {
        points.push_back(nodes.point(level, node));
        added.push_back(node);
        continue;
      }
      made.values[node] = below->values[old];
      made.kriged[node] = below->kriged[old];
      points[below->values[old] - gap()] = nodes.point(level, node);
    }
    PointTree tree(points);
    const std::vector<Id> order = tree.rank_coarse_to_fine(static_cast<Id>(first));
    add_rows(tree, std::ssize(order), made.rows, [&](Index k) {
      const Index node = added[order[k] - first];
      made.values[node] = static_cast<Id>(made.first + k);
      made.kriged[node] = static_cast<float>(unit * kriging.mean_at(points[order[k]]));
      return std::pair(points[order[k]], first + k);
    });
    for (Index node = 0; node < count; ++node)
      made.means[node] = static_cast<float>(made.kriged[node] + nodes.prior_mean(level, node));
    return made;
  }

  /// A tree's ranks leave out the normals between the readings and the nodes.
  [[nodiscard]] Index gap() const { return constant + 1 - kriging.count(); }

  /// `point(k)` gives a row's place, and the rank below which it may lean on others.
  void add_rows(const PointTree& tree, Index count, Rows& all,
                const std::function<std::pair<Point<3>, Index>(Index)>& point) const {
    std::vector<Rows> parts(divide_up(count, task_size));
    parallel_for(std::ssize(parts), [&](Index task) {
      Regression regression(kriging, tree, nodes.dimension, gap());
      for (Index k = task * task_size; k < std::min((task + 1) * task_size, count); ++k) {
        const auto [x, rank] = point(k);
        is_flat ? parts[task].add(0, {}) : regression.add_row(x, rank, parts[task]);
      }
    });
    std::size_t links = all.links.size();
    for (const Rows& part : parts) links += part.links.size();
    all.links.reserve(links);
    for (Rows& part : parts) {
      all.rows.insert(all.rows.end(), part.rows.begin(), part.rows.end());
      all.links.insert(all.links.end(), part.links.begin(), part.links.end());
      part = {};
    }
  }

  mutable LazyLevels<Layer> layers_;
};

}  // namespace mlsgd::detail::site
