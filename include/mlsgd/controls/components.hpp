#pragma once

#include <mlsgd/controls/nodal_controls.hpp>
#include <mlsgd/controls/stacked.hpp>

namespace mlsgd {
namespace detail {

template <int Count, MeshHierarchy M>
requires(Count >= 1) class Components : public Stacked<NodalControls<M>> {
 public:
  static constexpr int components = Count;

  explicit Components(NodalControls<M> each)
      : Stacked<NodalControls<M>>({std::move(each)}, std::vector(Count, 1.0)) {}

  [[nodiscard]] const M& mesh() const { return this->of(0).mesh(); }
  [[nodiscard]] const auto& action() const { return this->of(0).action(); }
};

}  // namespace detail

/// `Count` nodal controls of one kind, one after the other: a force, say. Each has the bounds.
template <int Count, MeshHierarchy M>
detail::Components<Count, M> components(const NodalControls<M>& each) {
  return detail::Components<Count, M>(each);
}

}  // namespace mlsgd
