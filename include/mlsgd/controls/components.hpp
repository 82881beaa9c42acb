#pragma once

#include <mlsgd/controls/nodal_controls.hpp>
#include <mlsgd/controls/stacked.hpp>

namespace mlsgd {

/// `Count` nodal controls of one kind, one after the other: a force, say. Each has the bounds.
template <int Count, MeshHierarchy M>
requires(Count >= 1) class Components : public detail::Stacked<NodalControls<M>> {
 public:
  static constexpr int components = Count;

  explicit Components(NodalControls<M> each)
      : detail::Stacked<NodalControls<M>>({std::move(each)}, std::vector(Count, 1.0)) {}

  [[nodiscard]] const M& mesh() const { return this->of(0).mesh(); }
  [[nodiscard]] const auto& action() const { return this->of(0).action(); }
};

template <int Count, MeshHierarchy M>
Components<Count, M> components(const NodalControls<M>& each) {
  return Components<Count, M>(each);
}

}  // namespace mlsgd
