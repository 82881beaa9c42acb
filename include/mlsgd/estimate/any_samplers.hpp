#pragma once

#include <memory>
#include <mlsgd/estimate/averaged_samplers.hpp>

namespace mlsgd::detail {

/// Any sampler that draws a Vector, and lanes.
class AnySampler {
 public:
  using Input = Vector;

  template <class S>
  requires(!std::same_as<S, AnySampler> && LaneSampler<S> &&
           !CoupledSampler<S>) explicit AnySampler(S sampler)
      : self_(std::make_unique<Holder<S>>(std::move(sampler))) {}

  void draw(const Noise& noise, Vector& y) { self_->draw(noise, y); }
  void draw_lanes(const LaneNoise& noise, Lanes& y) { self_->draw_lanes(noise, y); }

 private:
  struct Interface {
    virtual ~Interface() = default;
    virtual void draw(const Noise& noise, Vector& y) = 0;
    virtual void draw_lanes(const LaneNoise& noise, Lanes& y) = 0;
  };

  template <LaneSampler S>
  struct Holder final : Interface {
    explicit Holder(S held) : sampler(std::move(held)) {}
    void draw(const Noise& noise, Vector& y) override { sampler.draw(noise, y); }
    void draw_lanes(const LaneNoise& noise, Lanes& y) override { sampler.draw_lanes(noise, y); }
    S sampler;
  };

  std::unique_ptr<Interface> self_;
};

/// Any factory of fields, chosen at run time. With a solver that shares a sample among ranks, it
/// must be one that follows the team. See Factory.
class AnySamplers {
 public:
  template <class F>
  requires(!std::same_as<F, AnySamplers> && PlacedFactory<F>) AnySamplers(F factory)
      : self_(std::make_shared<const Holder<F>>(std::move(factory))) {}

  [[nodiscard]] AnySampler make(const Placement& placement) const { return self_->make(placement); }
  void prepare(int level, const Team& team) const { self_->prepare(level, team); }
  [[nodiscard]] Index nodes(int level) const { return self_->nodes(level); }
  [[nodiscard]] static int max_ranks(int /*level*/) { return 1; }
  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const {
    return self_->footprint(level, lanes, ranks);
  }
  [[nodiscard]] double population(Purpose purpose) const { return self_->population(purpose); }
  [[nodiscard]] std::vector<std::string> warnings(int level) const {
    return self_->warnings(level);
  }
  [[nodiscard]] AnySamplers coarsened(const Coarsening& coarsening) const {
    return self_->coarsened(coarsening);
  }

 private:
  struct Interface {
    virtual ~Interface() = default;
    [[nodiscard]] virtual AnySampler make(const Placement& placement) const = 0;
    virtual void prepare(int level, const Team& team) const = 0;
    [[nodiscard]] virtual Index nodes(int level) const = 0;
    [[nodiscard]] virtual Footprint footprint(int level, int lanes, int ranks) const = 0;
    [[nodiscard]] virtual double population(Purpose purpose) const = 0;
    [[nodiscard]] virtual std::vector<std::string> warnings(int level) const = 0;
    [[nodiscard]] virtual AnySamplers coarsened(const Coarsening& coarsening) const = 0;
  };

  template <PlacedFactory F>
  struct Holder final : Interface {
    explicit Holder(F held) : factory(std::move(held)) {}
    [[nodiscard]] AnySampler make(const Placement& placement) const override {
      return AnySampler(factory.make(placement));
    }
    void prepare(int level, const Team& team) const override { prepare_one(factory, level, team); }
    [[nodiscard]] Index nodes(int level) const override {
      if constexpr (requires { factory.nodes(level); }) return factory.nodes(level);
      return 0;
    }
    [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const override {
      return footprint_of(factory, level, lanes, ranks);
    }
    [[nodiscard]] double population(Purpose purpose) const override {
      return detail::population_of(factory, purpose);
    }
    [[nodiscard]] std::vector<std::string> warnings(int level) const override {
      std::vector<std::string> all;
      detail::add_warnings(factory, level, all);
      return all;
    }
    [[nodiscard]] AnySamplers coarsened(const Coarsening& coarsening) const override {
      return detail::coarsened(factory, coarsening);
    }
    F factory;
  };

  std::shared_ptr<const Interface> self_;
};

}  // namespace mlsgd::detail
