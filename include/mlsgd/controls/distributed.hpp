#pragma once

#include <mlsgd/controls/nodal_controls.hpp>

namespace mlsgd {

template <int Dim>
struct DistributedOptions {
  Function<Dim> lower = -unbounded;
  Function<Dim> upper = unbounded;
  Function<Dim> region = 1.0;  ///< The control acts where this is not zero.
};

/// A source term in the domain or in a part of it: see InRegion.
template <MeshHierarchy M>
class Distributed : public NodalControls<M> {
 public:
  explicit Distributed(const M& mesh, const DistributedOptions<M::dimension>& options = {})
      : NodalControls<M>(mesh, InRegion<M::dimension>{options.region}, options.lower, options.upper,
                         first_level_in(mesh, options.region)) {}

  [[nodiscard]] Distributed spread(const Team& team) const requires NodalControls<M>::on_box {
    return Distributed(NodalControls<M>::spread(team));
  }

 private:
  explicit Distributed(NodalControls<M> controls) : NodalControls<M>(std::move(controls)) {}

  /// A region that no mesh up to this size sees counts as empty.
  static constexpr Index most_simplices_searched = Index{1} << 18;

  static int first_level_in(const M& mesh, const Function<M::dimension>& region) {
    if (const auto value = region.constant()) {
      detail::require(std::isfinite(*value), "control: the region is {}",
                      std::isnan(*value) ? "NaN" : "infinite");
      detail::require(*value != 0, "control: the region is empty: it is 0 everywhere");
      return 0;
    }
    for (int level = 0;; ++level) {
      bool found = false;
      for (Index i = 0; i < mesh.simplices(level); ++i) {
        found |= detail::in_control_region(mesh, level, region, mesh.simplex(level, i));
      }
      if (found) return level;
      detail::require(level < max_level && mesh.simplices(level + 1) <= most_simplices_searched,
                      "control: the region is empty: it is 0 at the centre of every cell of the "
                      "mesh, and of its first {} refinements",
                      level);
    }
  }
};

}  // namespace mlsgd
