#pragma once

#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/simd/vector.hpp>
#include <span>
#include <vector>

namespace mlsgd::detail::site {

using unstructured::Id;

/// Turns normals into a field, one value after the other: each becomes `own` times itself, plus a
/// combination of others.
struct Rows {
  struct Link {
    Id from;
    float weight;
  };
  struct Row {
    float own;
    Id groups;
  };
  static constexpr std::size_t group = 4;

  std::vector<Row> rows;
  std::vector<Link> links;

  void add(double own, std::span<const Link> terms) {
    const std::size_t groups = (terms.size() + group - 1) / group;
    rows.push_back({static_cast<float>(own), static_cast<Id>(groups)});
    links.insert(links.end(), terms.begin(), terms.end());
    links.resize(links.size() + groups * group - terms.size(), {0, 0});
  }

  [[nodiscard]] Rows head(Index count) const {
    Rows first{{rows.begin(), rows.begin() + count}, {}};
    Index used = 0;
    for (const Row row : first.rows) used += row.groups * Index{group};
    first.links.assign(links.begin(), links.begin() + used);
    return first;
  }

  /// To the values from `first` on: floats, or vectors of them.
  template <class V>
  requires std::same_as<V, float> || std::same_as<V, simd::Floats>
  void apply(V* values, Index first) const {
    const Link* link = links.data();
    V* out = values + first;
    for (const Row row : rows) {
      V even = row.own * *out, odd{};
      for (Id k = 0; k < row.groups; ++k, link += group) {
        even += link[0].weight * values[link[0].from] + link[1].weight * values[link[1].from];
        odd += link[2].weight * values[link[2].from] + link[3].weight * values[link[3].from];
      }
      *out++ = even + odd;
    }
  }
};

}  // namespace mlsgd::detail::site
