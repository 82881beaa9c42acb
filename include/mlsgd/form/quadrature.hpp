#pragma once

#include <mlsgd/form/statement.hpp>

namespace mlsgd::detail::forms {

/// The rule of degree 2 on a cell, a facet or a point, as expressions in the values of one cell.
class Quadrature {
 public:
  /// It refers to the graph.
  Quadrature(Graph& graph, int dimension, Place::Kind kind)
      : graph_(graph), kind_(kind), corners_(dimension + 1) {}

  [[nodiscard]] int corners() const { return corners_; }

  /// How far a point lies from the centre towards its corner.
  static double pull(int corners) { return 1 / std::sqrt(corners + 1.0); }

  /// The integrand at each point.
  std::vector<Ref> sampled(Ref integrand) {
    if (kind_ == Place::Kind::points) return {at(site::centre, integrand)};
    std::vector<Ref> values(kind_ == Place::Kind::cells ? corners_ : corners_ - 1);
    for (int point = 0; point < std::ssize(values); ++point)
      values[point] = at(site::first_point + point, integrand);
    return values;
  }

  Ref integral(const std::vector<Ref>& values) {
    Ref sum = Graph::zero;
    for (const Ref value : values) sum = graph_.add(sum, value);
    return graph_.times(
        graph_.scaled(1 / static_cast<double>(values.size()), graph_.leaf({Source::measure})), sum);
  }

  static constexpr int all_corners = -1;

  /// The derivative by one component's value at a corner, or at all of them together.
  Transform by(Source source, int index, int corner) {
    return Transform::derivative(graph_, [=, this](const Node& node) {
      const Leaf& leaf = node.leaf;
      if (leaf.source != source || leaf.index != index) return Graph::zero;
      if (corner == all_corners) return leaf.axis < 0 ? Graph::one : Graph::zero;
      return leaf.axis < 0 ? hat(leaf.site, corner) : hat_slope(corner, leaf.axis);
    });
  }

  /// A piecewise linear function's leaf by its values at the corners.
  Ref expanded(const Leaf& leaf) {
    Graph& g = graph_;
    const auto at_corner = [&](int k) { return g.leaf({leaf.source, leaf.index, k}); };
    const bool is_regular = leaf.axis < 0 && kind_ == Place::Kind::cells;
    Ref sum = Graph::zero;
    for (int k = 0; k < corners_; ++k) {
      // Differences come first, or a large value would drown its gradient.
      sum = g.add(sum, is_regular       ? at_corner(k)
                       : leaf.axis >= 0 ? g.times(hat_slope(k, leaf.axis),
                                                  g.subtract(at_corner(k), at_corner(0)))
                                        : g.times(hat(leaf.site, k), at_corner(k)));
    }
    if (!is_regular) return sum;
    if (leaf.site == site::centre) return g.scaled(1.0 / corners_, sum);
    return g.add(g.scaled((1 - pull(corners_)) / corners_, sum),
                 g.scaled(pull(corners_), at_corner(leaf.site - site::first_point)));
  }

 private:
  Ref hat(int where, int corner) {
    if (where < site::first_point) return where == corner ? Graph::one : Graph::zero;
    if (kind_ != Place::Kind::cells) return graph_.leaf({Source::hat, corner, where});
    const double share = where == site::centre ? 0 : pull(corners_);
    return graph_.constant((1 - share) / corners_ +
                           (where == site::first_point + corner ? share : 0));
  }

  Ref hat_slope(int corner, int axis) {
    return graph_.leaf({Source::hat_slope, corner, site::anywhere, axis});
  }

  Ref at(int where, Ref expression) {
    return Transform::substitution(graph_, [&](const Node& node) {
      if (node.op == Op::leaf) return leaf_at(where, node.leaf);
      if (node.op == Op::centred) return at(site::centre, node.arguments[0]);
      Ref sum = Graph::zero;
      for (int k = 0; k < corners_; ++k) {
        const Ref share = node.op == Op::nodal
                              ? hat(where, k)
                              : hat_slope(k, static_cast<int>(graph_[node.arguments[1]].value));
        sum = graph_.add(sum, graph_.times(share, at(k, node.arguments[0])));
      }
      return sum;
    })(expression);
  }

  Ref leaf_at(int where, Leaf leaf) {
    require(leaf.source != Source::normal || kind_ == Place::Kind::facets,
            "weak form: at.normal exists only in a term on the boundary");
    // A field counts by its mean over the cell, as in the bundled equation.
    if (leaf.source == Source::field && where >= site::first_point) where = site::centre;
    const bool has_site =
        leaf.source <= Source::integrated || leaf.source == Source::hat || leaf.is_nodal();
    if (has_site && leaf.axis < 0) leaf.site = where;
    return graph_.leaf(leaf);
  }

  Graph& graph_;
  Place::Kind kind_;
  int corners_;
};

}  // namespace mlsgd::detail::forms
