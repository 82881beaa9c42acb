#pragma once

#include <mlsgd/mesh/mesh_input.hpp>

namespace mlsgd::detail::unstructured {

/// Makes a coarser mesh of some of a mesh's nodes, by half-edge collapses towards an independent
/// set (Guillard, 1993). A collapse must about keep the measure of each group of cells and of each
/// named part, so corners, ridges and thin walls stay.
template <int Dim>
class EdgeCollapse {
 public:
  /// It refers to the level.
  [[gnu::cold]] explicit EdgeCollapse(const CoarsestLevel<Dim>& fine)
      : fine_(fine),
        mesh_(fine.mesh),
        cells_(mesh_, mesh_.cells, fine.groups),
        facets_(mesh_, mesh_.facets, fine.parts),
        is_kept_(mesh_.points.size()),
        marks_(mesh_.points.size()) {
    for (const auto& cell : mesh_.cells) least_qualities_.push_back(worst_share * quality(cell));
    choose_kept();
    for (int pass = 0; pass < 2; ++pass) {
      for (Id node = 0; node < std::ssize(is_kept_); ++node) {
        if (is_kept_[node] == 0) try_to_remove(node);
      }
    }
  }

  [[nodiscard]] MeshInput<Dim> input() const {
    MeshInput<Dim> coarse{.points = mesh_.points, .cells = {}, .axes = fine_.axes};
    std::vector<Index> numbers(mesh_.cells.size());
    for (std::size_t c = 0; c < numbers.size(); ++c) {
      numbers[c] = std::ssize(coarse.cells);
      if (!cells_.is_gone[c]) coarse.cells.push_back(cells_.widened(c));
    }
    for (const auto& [name, members] : fine_.groups) {
      for (const Index c : members) {
        if (!cells_.is_gone[c]) coarse.groups[name].push_back(numbers[c]);
      }
    }
    for (const auto& [name, members] : fine_.parts) {
      for (const Id f : members) {
        if (!name.empty() && !facets_.is_gone[f]) coarse.facets[name].push_back(facets_.widened(f));
      }
    }
    for (const auto& [name, range] : fine_.named_points)
      coarse.named_points[name].assign(mesh_.named_nodes.begin() + range.begin,
                                       mesh_.named_nodes.begin() + range.end);
    return coarse;
  }

 private:
  static constexpr double worst_share = 0.2;  ///< Of a cell's first quality.

  /// The cells or the facets, with those at each node.
  template <std::size_t Count>
  struct Elements {
    template <class Named>
    Elements(const MeshLevel<Dim>& mesh, std::vector<Corners<Count>> given, const Named& named)
        : all(std::move(given)),
          labels(all.size()),
          is_gone(all.size()),
          stars(mesh.points.size()) {
      for (std::uint64_t number = 0; const auto& [name, members] : named) {
        ++number;
        for (const auto member : members) labels[member] = labels[member] * 1000003 + number;
      }
      for (Id e = 0; e < std::ssize(all); ++e) {
        for (const Id node : all[e]) stars[node].push_back(e);
      }
    }

    [[nodiscard]] bool has(Id e, Id node) const {
      return std::find(all[e].begin(), all[e].end(), node) != all[e].end();
    }
    [[nodiscard]] Corners<Count> moved(Id e, Id from, Id to) const {
      Corners<Count> corners = all[e];
      std::replace(corners.begin(), corners.end(), from, to);
      return corners;
    }
    [[nodiscard]] std::array<Index, Count> widened(std::size_t e) const {
      std::array<Index, Count> wide{};
      std::copy(all[e].begin(), all[e].end(), wide.begin());
      return wide;
    }

    void collapse(Id from, Id to) {
      for (const Id e : std::exchange(stars[from], {})) {
        is_gone[e] = has(e, to);
        if (is_gone[e]) {
          for (const Id node : all[e]) std::erase(stars[node], e);
        } else {
          all[e] = moved(e, from, to);
          stars[to].push_back(e);
        }
      }
    }

    std::vector<Corners<Count>> all;
    std::vector<std::uint64_t> labels;  ///< Tell the sets of names apart.
    std::vector<bool> is_gone;
    std::vector<std::vector<Id>> stars;
  };

  [[nodiscard]] double quality(const Corners<Dim + 1>& cell) const {
    double longest = 0;
    for (int a = 1; a <= Dim; ++a) {
      for (int b = 0; b < a; ++b)
        longest = std::max(longest, squared_distance(mesh_.points[cell[a]], mesh_.points[cell[b]]));
    }
    return mesh_.measure(cell) / (Dim == 2 ? longest : longest * std::sqrt(longest));
  }

  /// Named points come first, and then the nodes on facets.
  void choose_kept() {
    const Neighbours neighbours(mesh_.graph);
    const auto is_kept = [&](Neighbours::Link link) { return is_kept_[link.node] != 0; };
    for (const Id node : mesh_.named_nodes) is_kept_[node] = 1;
    for (const bool is_inside : {false, true}) {
      for (Id node = 0; node < std::ssize(is_kept_); ++node) {
        const Neighbours::Links links = neighbours.of(node);
        if (facets_.stars[node].empty() == is_inside &&
            std::none_of(links.begin(), links.end(), is_kept))
          is_kept_[node] = 1;
      }
    }
  }

  void try_to_remove(Id node) {
    constexpr double clearly = 1 + 1e-6;  // Rounding must not choose among equals.
    std::vector<Id> targets;
    for (const Id cell : cells_.stars[node]) {
      for (const Id other : cells_.all[cell]) {
        if (is_kept_[other] != 0 && std::count(targets.begin(), targets.end(), other) == 0)
          targets.push_back(other);
      }
    }
    Id best = -1;
    double best_score = 1;
    for (const Id to : targets) {
      double score = HUGE_VAL;
      for (const Id cell : cells_.stars[node]) {
        if (score > best_score && !cells_.has(cell, to))
          score = std::min(score, quality(cells_.moved(cell, node, to)) / least_qualities_[cell]);
      }
      if (score > clearly * best_score && allows(facets_, node, to) && allows(cells_, node, to))
        best = to, best_score = score;
    }
    if (best >= 0) cells_.collapse(node, best), facets_.collapse(node, best);
  }

  template <std::size_t Count>
  bool allows(const Elements<Count>& elements, Id from, Id to) {
    constexpr double most_change = 0.05;
    const std::vector<Id>& star = elements.stars[from];
    struct Measure {
      std::uint64_t label;
      double before = 0, change = 0;
      bool reaches = false;
    };
    std::vector<Measure> measures;
    for (const Id e : star) {
      auto own = std::find_if(measures.begin(), measures.end(),
                              [&](const Measure& one) { return one.label == elements.labels[e]; });
      if (own == measures.end()) own = measures.insert(own, {elements.labels[e]});
      const double before = mesh_.measure(elements.all[e]);
      own->before += before, own->change -= before;
      elements.has(e, to) ? void(own->reaches = true)
                          : void(own->change += mesh_.measure(elements.moved(e, from, to)));
    }
    return std::all_of(measures.begin(), measures.end(),
                       [](const Measure& one) {
                         return one.reaches && std::abs(one.change) <= most_change * one.before;
                       }) &&
           keeps_topology(elements, from, to);
  }

  /// The link condition: whatever neighbours both nodes shares an element with both.
  template <std::size_t Count>
  bool keeps_topology(const Elements<Count>& elements, Id from, Id to) {
    const Index apart = ++last_mark_;
    for (const bool of_both : {false, true}) {
      for (const Id e : elements.stars[from]) {
        for (const Id node : elements.all[e]) {
          if (elements.has(e, to) == of_both) marks_[node] = of_both ? 0 : apart;
        }
      }
    }
    return std::none_of(elements.stars[to].begin(), elements.stars[to].end(), [&](Id e) {
      return std::any_of(elements.all[e].begin(), elements.all[e].end(),
                         [&](Id node) { return marks_[node] == apart; });
    });
  }

  const CoarsestLevel<Dim>& fine_;
  const MeshLevel<Dim>& mesh_;
  Elements<Dim + 1> cells_;
  Elements<Dim> facets_;
  std::vector<double> least_qualities_;
  std::vector<std::uint8_t> is_kept_;
  std::vector<Index> marks_;
  Index last_mark_ = 0;
};

}  // namespace mlsgd::detail::unstructured
