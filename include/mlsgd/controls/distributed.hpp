#pragma once

#include <mlsgd/controls/nodal_controls.hpp>

namespace mlsgd {

template <int Dim>
struct DistributedOptions {
  Function<Dim> lower = -unlimited;
  Function<Dim> upper = unlimited;
  Function<Dim> region = 1.0;  ///< The control acts where this is not zero.
};

/// A source term in the domain or in a part of it: see InRegion.
template <MeshHierarchy M>
class Distributed : public NodalControls<M> {
 public:
  explicit Distributed(const M& mesh, const DistributedOptions<M::dimension>& options = {})
      : NodalControls<M>(mesh, checked(mesh, options.region), options.lower, options.upper, 0) {}

  [[nodiscard]] Distributed spread(const Team& team) const requires NodalControls<M>::on_box {
    return Distributed(NodalControls<M>::spread(team));
  }

 private:
  explicit Distributed(NodalControls<M> controls) : NodalControls<M>(std::move(controls)) {}

  static detail::InRegion<M::dimension> checked(const M& mesh,
                                                const Function<M::dimension>& region);
};

template <MeshHierarchy M>
detail::InRegion<M::dimension> Distributed<M>::checked(const M& mesh,
                                                       const Function<M::dimension>& region) {
  if (const auto value = region.constant()) {
    detail::require(std::isfinite(*value), "control: the region is {}",
                    std::isnan(*value) ? "NaN" : "infinite");
    detail::require(*value != 0, "control: the region is empty: it is 0 everywhere");
    return {region};
  }
  const detail::DomainOf<M> domain(mesh);
  const Function<M::dimension> known = detail::surveyed(region, domain);
  bool found = false;
  detail::for_cells_in(known, {&domain, 0}, [&](const auto&, const auto&) { found = true; });
  detail::require(found, "control: the region is empty: it is 0 all over the domain");
  return {known};
}

#if defined(MLSGD_COMPILED)
extern template class Distributed<Box<1>>;
extern template class Distributed<Box<2>>;
extern template class Distributed<Box<3>>;
#endif

}  // namespace mlsgd
