#pragma once

#include <mlsgd/core/errors.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/estimate/any_samplers.hpp>
#include <mlsgd/random/noise.hpp>
#include <vector>

namespace mlsgd {

namespace detail {

/// Draws several nodal fields, one after the other in one input. The first takes the noise itself,
/// with any quasi-random points, and each other one a substream. So the levels stay coupled.
template <std::movable FieldSampler>
class IndependentSampler {
 public:
  using Input = Vector;

  explicit IndependentSampler(std::vector<FieldSampler> samplers)
      : samplers_(std::move(samplers)) {}

  void draw(const Noise& noise, Vector& y) {
    Vector one;
    for (Index k = 0; k < count(); ++k) {
      samplers_[k].draw(k == 0 ? noise : noise.substream(k), one);
      if (k == 0) y.resize(count() * one.size());
      require_alike(count() * one.size(), y.size());
      std::copy_n(one.data(), one.size(), y.data() + k * one.size());
    }
  }

  void draw_lanes(const LaneNoise& noise, Lanes& y) {
    if (count() == 1) return samplers_[0].draw_lanes(noise, y);
    for (Index k = 0; k < count(); ++k) {
      samplers_[k].draw_lanes(k == 0 ? noise : noise.substream(k), one_);
      if (k == 0) y.resize(count() * one_.size(), one_.lanes());
      require_alike(count() * one_.size(), y.size());
      std::copy_n(one_.data(), one_.size() * one_.lanes(), &y(k * one_.size(), 0));
    }
  }

 private:
  [[nodiscard]] Index count() const { return std::ssize(samplers_); }
  static void require_alike(Index a, Index b) {
    detail::require(a == b, "independent_fields: the fields must lie on one mesh");
  }

  std::vector<FieldSampler> samplers_;
  Lanes one_;
};

/// Makes IndependentSamplers from the factories of the fields, such as those that `matern` gives.
template <std::copyable Field>
class IndependentFields {
 public:
  explicit IndependentFields(std::vector<Field> fields) : fields_(std::move(fields)) {
    detail::require(!fields_.empty(), "independent_fields: there must be at least one");
  }

  [[nodiscard]] auto make(const Placement& placement) const {
    std::vector<decltype(fields_[0].make(placement))> samplers;
    samplers.reserve(fields_.size());
    for (const Field& field : fields_) samplers.push_back(field.make(placement));
    return IndependentSampler(std::move(samplers));
  }

  void prepare(int level, const Team& team) const {
    for (const Field& field : fields_) field.prepare(level, team);
  }

  [[nodiscard]] IndependentFields<AnySamplers> coarsened(const Coarsening& coarsening) const {
    std::vector<AnySamplers> coarse;
    for (const Field& field : fields_) coarse.emplace_back(detail::coarsened(field, coarsening));
    return IndependentFields<AnySamplers>(std::move(coarse));
  }

  [[nodiscard]] int max_ranks(int level) const requires requires(Field field) {
    field.max_ranks(0);
  }
  { return fields_[0].max_ranks(level); }

  [[nodiscard]] Index nodes(int level) const requires requires(Field field) { field.nodes(0); }
  { return std::ssize(fields_) * fields_[0].nodes(level); }

  [[nodiscard]] double population(Purpose purpose) const {
    double least = unlimited;
    for (const Field& field : fields_)
      least = std::min(least, detail::population_of(field, purpose));
    return least;
  }

  [[nodiscard]] std::vector<std::string> warnings(int level) const {
    std::vector<std::string> all;
    for (const Field& field : fields_) detail::add_warnings(field, level, all);
    return all;
  }

  /// With the further fields in the caller's input, and one more to draw into.
  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const {
    const double layers = fields_.size() > 1 ? static_cast<double>(fields_.size()) : 0;
    Footprint sum{.each =
                      4 * layers * lanes * static_cast<double>(fields_[0].nodes(level)) / ranks};
    for (const Field& field : fields_) {
      const Footprint own = field.footprint(level, lanes, ranks);
      sum = {sum.each + own.each, sum.shared + own.shared};
    }
    return sum;
  }

 private:
  std::vector<Field> fields_;
};

}  // namespace detail

/// Fields on one mesh that are independent of each other. Material::field counts them from 0.
template <std::copyable Field, std::same_as<Field>... Others>
detail::IndependentFields<Field> independent_fields(Field first, Others... others) {
  return detail::IndependentFields<Field>({std::move(first), std::move(others)...});
}

}  // namespace mlsgd
