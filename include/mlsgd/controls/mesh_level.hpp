#pragma once

#include <cstdint>
#include <limits>
#include <mlsgd/controls/row_kernels.hpp>
#include <mlsgd/controls/support.hpp>
#include <mlsgd/parallel/team.hpp>

namespace mlsgd::detail {

/// The inner product of nodal controls on one level of any mesh, and the transfers between it and
/// the level below.
template <MeshHierarchy M>
class ControlLevel {
 public:
  ControlLevel(const M& mesh, const ControlAction<M::dimension>& action, int level,
               const Team& /*team*/)
      : mesh_(mesh), level_(level), owned_{0, mesh.nodes(level)} {
    require(owned_.end <= std::numeric_limits<std::uint32_t>::max(),
            "control: level {} has {} nodes, more than 2^32 - 1", level, owned_.end);
    support_ =
        ControlSupport<M::dimension>(mesh, action, level, owned_, {0, mesh.simplices(level)});
    if (level == 0) return;
    parents_.reserve(static_cast<std::size_t>(owned_.end));
    for (Index node = 0; node < owned_.end; ++node) {
      const auto [a, b] = mesh.parents(level, node);
      parents_.push_back({static_cast<std::uint32_t>(a), static_cast<std::uint32_t>(b)});
    }
  }

  [[nodiscard]] Range owned() const { return owned_; }
  [[nodiscard]] const ControlSupport<M::dimension>& support() const { return support_; }
  [[nodiscard]] std::span<const double> weights() const { return support_.weights; }

  [[nodiscard]] double dot(const double* a, const double* b) const {
    return control_rows::weighted_dot(weights().data(), a, b, owned_.end);
  }

  void mass(const double* z, double* out) const {
    support_.mass([this](Index i) { return mesh_.simplex(level_, i); }, owned_, z, 0, out);
  }

  template <std::floating_point T>
  void interpolate(const ControlLevel& /*below*/, const T* coarse, T* fine, int lanes) const {
    for (const auto [a, b] : parents_) {
      control_rows::midpoint(coarse + Index{a} * lanes, coarse + Index{b} * lanes, fine, lanes);
      fine += lanes;
    }
  }

  void coarsen(const ControlLevel& below, const double* fine, double* coarse) const {
    std::fill_n(coarse, below.owned_.end, 0.0);
    for (Index node = 0; node < owned_.end; ++node) {
      const double half = support_.weights[node] * fine[node] / 2;
      for (const std::uint32_t parent : parents_[node]) coarse[parent] += half;
    }
    for (Index node = 0; node < below.owned_.end; ++node) {
      const double weight = below.support_.weights[node];
      coarse[node] = weight > 0 ? coarse[node] / weight : 0;
    }
  }

 private:
  M mesh_;
  int level_;
  Range owned_;
  ControlSupport<M::dimension> support_;
  std::vector<std::array<std::uint32_t, 2>> parents_;
};

}  // namespace mlsgd::detail
