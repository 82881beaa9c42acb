#pragma once

#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/fem/nodal.hpp>
#include <mlsgd/mesh/locator.hpp>

namespace mlsgd {

/// Where a field has its values.
struct FieldLayout {
  int level = 0;
  bool on_cells = false;  ///< On a box, those are the grid's.

  template <MeshHierarchy M>
  [[nodiscard]] Index size(const M& mesh) const {
    return on_cells ? mesh.cells(level) : mesh.nodes(level);
  }
};

namespace detail {

/// Carries a field to another layout: to finer levels as the function that it is, and to coarser
/// ones as its mean. For a logarithm that is the geometric mean.
class FieldRemap {
 public:
  template <MeshHierarchy M>
  [[gnu::cold]] FieldRemap(const M& mesh, FieldLayout from, FieldLayout to) : size_(to.size(mesh)) {
    constexpr Index most = Index{1} << 30;
    const int finer = std::max(from.level, to.level);
    require<MemoryExceeded>(mesh.simplices(finer) <= most,
                            "field.ensemble: level {} exceeds the limit of {} cells", finer, most);
    if (from.level == to.level && from.on_cells == to.on_cells) return;
    const Locator<M> in_source(mesh, from.level), in_target(mesh, to.level);
    const auto add = [&](const Point<M::dimension>& x, double measure) {
      const auto targets = shares_of(in_target(x), to.on_cells);
      for (const auto& [source, share] : shares_of(in_source(x), from.on_cells)) {
        for (const auto& [target, part] : targets) {
          constexpr double rounding = 1e-7;
          if (share * part > rounding) terms_.push_back({target, source, measure * share * part});
        }
      }
    };
    for (Index node = 0; !from.on_cells && !to.on_cells && node < mesh.nodes(finer); ++node)
      add(mesh.point(finer, node), 1);
    for (Index number = 0; (from.on_cells || to.on_cells) && number < mesh.simplices(finer);
         ++number) {
      const auto cell = mesh.simplex(finer, number);
      add(centroid_of(mesh, finer, cell), measure_of(mesh, finer, cell));
    }
    std::vector<double> totals(size_);
    for (const Term& term : terms_) totals[term.target] += term.weight;
    for (Term& term : terms_) term.weight /= totals[term.target];
  }

  [[nodiscard]] std::vector<float> operator()(const std::vector<double>& values) const {
    if (terms_.empty()) return {values.begin(), values.end()};
    std::vector<double> sums(size_);
    for (const Term& term : terms_) sums[term.target] += term.weight * values[term.source];
    return {sums.begin(), sums.end()};
  }

 private:
  using Id = unstructured::Id;
  struct Term {
    Id target, source;
    double weight;
  };

  template <int Dim>
  static std::array<std::pair<Id, double>, Dim + 1> shares_of(const Location<Dim>& at,
                                                              bool of_cell) {
    std::array<std::pair<Id, double>, Dim + 1> shares{{{static_cast<Id>(at.cell), 1}}};
    for (int k = 0; !of_cell && k <= Dim; ++k)
      shares[k] = {static_cast<Id>(at.nodes[k]), at.weights[k]};
    return shares;
  }

  Index size_;
  std::vector<Term> terms_;  ///< None where the layout stays.
};

}  // namespace detail

}  // namespace mlsgd
