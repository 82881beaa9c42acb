#pragma once

#include <mlsgd/controls/nodal_controls.hpp>

namespace mlsgd {

template <int Dim>
struct BoundaryControlOptions {
  std::vector<std::string> parts{};
  Condition acts_as = Condition::value;
  Function<Dim> lower = -unlimited;
  Function<Dim> upper = unlimited;
};

/// The value or the flux on named parts of the boundary: see OnBoundary.
template <MeshHierarchy M>
class BoundaryControl : public NodalControls<M> {
 public:
  BoundaryControl(const M& mesh, const BoundaryControlOptions<M::dimension>& options)
      : NodalControls<M>(mesh, detail::OnBoundary{checked(mesh, options.parts), options.acts_as},
                         options.lower, options.upper, 0) {}

  [[nodiscard]] BoundaryControl spread(const Team& team) const requires NodalControls<M>::on_box {
    return BoundaryControl(NodalControls<M>::spread(team));
  }

 private:
  explicit BoundaryControl(NodalControls<M> controls) : NodalControls<M>(std::move(controls)) {}

  static std::vector<std::string> checked(const M& mesh, const std::vector<std::string>& parts) {
    detail::require(!parts.empty(), "control: a boundary control needs at least one part; {}",
                    detail::list_parts(mesh));
    for (const std::string& part : parts) {
      detail::require_part(mesh, part, "control");
      detail::require(!mesh.facets(0, part).empty(), "control: the boundary part \"{}\" is empty",
                      part);
    }
    return parts;
  }
};

}  // namespace mlsgd
