#pragma once

#include <mlsgd/controls/nodal_controls.hpp>
#include <mlsgd/core/dense.hpp>

namespace mlsgd {

/// `Count` nodal controls of one kind, one after the other: a force, say. Each has the bounds.
template <int Count, MeshHierarchy M>
requires(Count >= 1) class Components {
 public:
  static constexpr int components = Count;

  explicit Components(NodalControls<M> each) : each_(std::move(each)) {}

  [[nodiscard]] const M& mesh() const { return each_.mesh(); }
  [[nodiscard]] const auto& action() const { return each_.action(); }
  [[nodiscard]] Index size(int level) const { return Count * each_.size(level); }

  [[nodiscard]] std::span<const double> weights(int level) const {
    return weights_->get(level, [&] {
      std::vector<double> all;
      for (int c = 0; c < Count; ++c)
        all.insert(all.end(), each_.weights(level).begin(), each_.weights(level).end());
      return all;
    });
  }

  [[nodiscard]] double dot(int level, In a, In b) const {
    double sum = 0;
    for (int c = 0; c < Count; ++c) sum += each_.dot(level, part(level, a, c), part(level, b, c));
    return sum;
  }

  void mass(int level, In z, Out out) const {
    for (int c = 0; c < Count; ++c) each_.mass(level, part(level, z, c), part(level, out, c));
  }

  void prolong(int level, In coarse, Out fine) const {
    for (int c = 0; c < Count; ++c)
      each_.prolong(level, part(level - 1, coarse, c), part(level, fine, c));
  }

  void coarsen(int level, In fine, Out coarse) const {
    for (int c = 0; c < Count; ++c)
      each_.coarsen(level, part(level, fine, c), part(level - 1, coarse, c));
  }

  void project(int level, Out z) const {
    for (int c = 0; c < Count; ++c) each_.project(level, part(level, z, c));
  }

  void prolong_lanes(int level, const Lanes& coarse, Lanes& fine) const {
    detail::require_entries(coarse.size(), size(level - 1), level - 1);
    thread_local Lanes from, to;
    from.resize(coarse.size() / Count, coarse.lanes());
    fine.resize(size(level), coarse.lanes());
    for (int c = 0; c < Count; ++c) {
      std::copy_n(coarse.data() + c * from.size() * from.lanes(), from.size() * from.lanes(),
                  from.data());
      each_.prolong_lanes(level, from, to);
      std::copy_n(to.data(), to.size() * to.lanes(), &fine(c * to.size(), 0));
    }
  }

 private:
  template <class Values>
  requires requires(Values values) { values.segment(0, 0); }
  auto part(int level, Values& values, int component) const {
    detail::require_entries(values.size(), size(level), level);
    return values.segment(component * each_.size(level), each_.size(level));
  }

  NodalControls<M> each_;
  std::shared_ptr<detail::LazyLevels<std::vector<double>>> weights_ =
      std::make_shared<detail::LazyLevels<std::vector<double>>>();
};

template <int Count, MeshHierarchy M>
Components<Count, M> components(const NodalControls<M>& each) {
  return Components<Count, M>(each);
}

}  // namespace mlsgd
