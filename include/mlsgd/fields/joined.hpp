#pragma once

#include <mlsgd/estimate/any_samplers.hpp>
#include <tuple>

namespace mlsgd {
namespace detail {

template <class S>
concept DrawsNumbers = std::same_as<typename S::Input, double> || requires(const S sampler) {
  Index{sampler.count};
};

/// How many normals a sampler of a few numbers takes; 0 for one of a field.
template <Sampler S>
Index numbers_in(const S& sampler) {
  if constexpr (requires { Index{sampler.count}; }) return sampler.count;
  return std::same_as<typename S::Input, double> ? 1 : 0;
}

/// Draws several inputs that are independent of each other into one vector, one after the other.
/// Each has its own substream, so the levels stay coupled.
template <Sampler... Parts>
class JoinedSampler {
  static constexpr bool has_coupled = (CoupledSampler<Parts> || ...);
  static_assert(((std::same_as<typename Parts::Input, Vector> ||
                  std::same_as<typename Parts::Input, double>)&&...),
                "mlsgd: joined samplers draw a Vector or a double");

 public:
  using Input = Vector;

  /// Those of the level below are only needed beside a CoupledSampler.
  JoinedSampler(std::tuple<Parts...> parts, std::optional<std::tuple<Parts...>> below)
      : parts_(std::move(parts)), below_(std::move(below)) {}

  void draw(const Noise& noise, Vector& y) {
    const Shares shares = share_out(noise.given());
    for_each_part([&](auto k) {
      const Noise own = noise.substream(k + 1, shares[k]);
      take<k>(drawn_[k], [&](auto& input) { std::get<k>(parts_).draw(own, input); });
      if constexpr (has_coupled) last_[k].emplace(own);
    });
    concatenate(y);
  }

  void coarse(Vector& y) requires has_coupled {
    for_each_part([&](auto k) {
      take<k>(drawn_[k], [&](auto& input) {
        if constexpr (CoupledSampler<Part<k>>) {
          std::get<k>(parts_).coarse(input);
        } else {
          std::get<k>(below_.value()).draw(last_[k].value(), input);
        }
      });
    });
    concatenate(y);
  }

  void draw_lanes(const LaneNoise& noise, Lanes& y) requires(!has_coupled) {
    const Shares shares = share_out(noise.sample(0).given());
    Index size = 0;
    for_each_part([&](auto k) {
      const LaneNoise own = noise.substream(k + 1, shares[k]);
      if constexpr (LaneSampler<Part<k>>) std::get<k>(parts_).draw_lanes(own, lanes_[k]);
      for (int lane = 0; !LaneSampler<Part<k>> && lane < own.lanes(); ++lane) {
        take<k>(drawn_[k], [&](auto& input) { std::get<k>(parts_).draw(own.sample(lane), input); });
        lanes_[k].resize(drawn_[k].size(), own.lanes());
        for (Index i = 0; i < drawn_[k].size(); ++i)
          lanes_[k](i, lane) = static_cast<float>(drawn_[k][i]);
      }
      size += lanes_[k].size();
    });
    y.resize(size, noise.lanes());
    float* next = y.data();
    for (const Lanes& part : lanes_)
      next = std::copy_n(part.data(), part.size() * part.lanes(), next);
  }

 private:
  static constexpr std::size_t part_count = sizeof...(Parts);
  using Shares = std::array<Range, part_count>;
  template <std::size_t K>
  using Part = std::tuple_element_t<K, std::tuple<Parts...>>;

  template <std::invocable<std::integral_constant<std::size_t, 0>> Body>
  static void for_each_part(const Body& body) {
    [&]<std::size_t... K>(std::index_sequence<K...>) {
      (body(std::integral_constant<std::size_t, K>()), ...);
    }
    (std::index_sequence_for<Parts...>());
  }

  template <std::size_t K, std::invocable<typename Part<K>::Input&> Draw>
  static void take(Vector& into, const Draw& draw) {
    if constexpr (std::same_as<typename Part<K>::Input, double>) {
      into.resize(1);
      draw(into[0]);
    } else {
      draw(into);
    }
  }

  /// A number acts on the whole domain, and so matters more than a field's single mode. The fields
  /// share what the numbers leave of the quasi-random normals.
  Shares share_out(Index given) {
    constexpr Index block = 4;
    Shares shares{};
    Index next = 0, fields = 0;
    const auto hand_out = [&](Range& share, Index wanted) {
      share = {next, std::min(next + detail::round_up(wanted, block), given)};
      next = share.end;
    };
    for_each_part([&](auto k) {
      const Index numbers = detail::numbers_in(std::get<k>(parts_));
      numbers > 0 ? hand_out(shares[k], numbers) : void(++fields);
    });
    for_each_part([&](auto k) {
      if (detail::numbers_in(std::get<k>(parts_)) == 0)
        hand_out(shares[k], (given - next) / fields--);
    });
    return shares;
  }

  void concatenate(Vector& y) const {
    Index size = 0;
    for (const Vector& part : drawn_) size += part.size();
    y.resize(size);
    double* next = y.data();
    for (const Vector& part : drawn_) next = std::copy_n(part.data(), part.size(), next);
  }

  std::tuple<Parts...> parts_;
  std::optional<std::tuple<Parts...>> below_;
  std::array<std::optional<Noise>, part_count> last_;
  std::array<Vector, part_count> drawn_;
  std::array<Lanes, part_count> lanes_;
};

/// Makes JoinedSamplers from the factories of the parts.
template <Factory... Factories>
class Joined {
 public:
  explicit Joined(Factories... factories) : factories_(std::move(factories)...) {}

  /// Each rank of a team draws the whole input.
  [[nodiscard]] JoinedSampler<detail::Product<Factories>...> make(
      const Placement& placement) const {
    const auto on = [&](int level) {
      return std::apply(
          [&](const auto&... each) {
            return std::tuple{detail::make(each, {level, placement.lanes})...};
          },
          factories_);
    };
    if ((CoupledSampler<detail::Product<Factories>> || ...) && placement.level > 0)
      return {on(placement.level), on(placement.level - 1)};
    return {on(placement.level), std::nullopt};
  }

  void prepare(int level, const Team& /*team*/) const {
    std::apply([&](const auto&... each) { (prepare_one(each, level, {}), ...); }, factories_);
  }

  /// Numbers stay as they are, so that the parts keep their shares of the noise.
  [[nodiscard]] auto coarsened(const Coarsening& coarsening) const
      requires(!CoupledSampler<Product<Factories>> && ...) {
    const auto one = [&]<class F>(const F& factory) {
      if constexpr (DrawsNumbers<Product<F>>) {
        return factory;
      } else {
        return AnySamplers(detail::coarsened(factory, coarsening));
      }
    };
    return std::apply(
        [&](const auto&... each) { return Joined<decltype(one(each))...>(one(each)...); },
        factories_);
  }

  [[nodiscard]] double population(Purpose purpose) const {
    return std::apply(
        [&](const auto&... each) { return std::min({detail::population_of(each, purpose)...}); },
        factories_);
  }

  [[nodiscard]] std::vector<std::string> warnings(int level) const {
    std::vector<std::string> all;
    std::apply([&](const auto&... each) { (detail::add_warnings(each, level, all), ...); },
               factories_);
    return all;
  }

  [[nodiscard]] Footprint footprint(int level, int lanes, int /*ranks*/) const {
    Footprint sum;
    const auto add = [&](const auto& factory) {
      const Footprint own = footprint_of(factory, level, lanes, 1);
      sum = {sum.each + own.each, sum.shared + own.shared};
      // Its own copy, beside that in the joined input.
      if constexpr (requires { factory.nodes(level); })
        sum.each += 4.0 * (lanes + 2) * static_cast<double>(factory.nodes(level));
    };
    std::apply([&](const auto&... each) { (add(each), ...); }, factories_);
    return sum;
  }

 private:
  std::tuple<Factories...> factories_;
};

}  // namespace detail

/// Fields, parameters and samplers of your own as one input. A weak form wants the fields first.
template <Factory... Factories>
requires(sizeof...(Factories) > 0) detail::Joined<Factories...> joined(Factories... factories) {
  return detail::Joined<Factories...>(std::move(factories)...);
}

}  // namespace mlsgd
