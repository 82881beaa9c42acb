#pragma once

#include <mlsgd/random/noise.hpp>
#include <mutex>
#include <numeric>

namespace mlsgd::detail {

/// Which members of an ensemble shape the control, and which are held back to judge it. Similar
/// members are put in groups of four, or of two if there are few, and one of each group is held
/// back. So both parts are alike, and the order in which the members are stored does not count.
class MemberSplit {
 public:
  using Read = std::function<std::vector<double>(Index member)>;

  MemberSplit(Index members, Read read) : members_(members), read_(std::move(read)) {}

  [[nodiscard]] Index population(Purpose purpose) const {
    const Index held = members_ / group_size();
    if (purpose == Purpose::evaluation || held == 0) return members_;
    return purpose == Purpose::judging ? held : members_ - held;
  }

  /// The first call reads all members.
  [[nodiscard]] const std::vector<Index>& part(Purpose purpose) const {
    const std::lock_guard lock(mutex_);
    if (parts_[0].empty()) divide();
    return parts_[purpose == Purpose::judging && members_ > 1 ? 1 : 0];
  }

  [[nodiscard]] Index member_for(const Noise& noise) const {
    if (noise.purpose() == Purpose::evaluation) return noise.sample() % members_;
    const auto one_of = [&](Index count) {
      return std::min(static_cast<Index>(noise.uniform(0) * static_cast<double>(count)), count - 1);
    };
    // The first probe signs a checkpoint, so its member is part of that format.
    if (noise.purpose() == Purpose::probing && noise.sample() == 0) {
      const Index stride = members_ >= 8 ? 4 : 2, k = one_of(members_ - members_ / stride);
      return k + k / (stride - 1);
    }
    return part(noise.purpose())[one_of(population(noise.purpose()))];
  }

 private:
  /// A member's mean, and projections on random signs, which keep distances between fields
  /// (Achlioptas, 2003).
  struct Sketch {
    std::array<double, 8> features{};
    Index member = 0;
  };

  [[nodiscard]] Index group_size() const { return members_ >= 16 ? 4 : 2; }

  static std::uint64_t scrambled(Index number) {
    std::uint64_t bits = static_cast<std::uint64_t>(number + 1) * 0x9E3779B97F4A7C15;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
    return bits ^ bits >> 31;
  }

  [[nodiscard]] Sketch sketch_of(Index member) const {
    constexpr double beside_the_mean = 0.2;  // Which decides most of a state.
    const std::vector<double> values = read_(member);
    const auto count = static_cast<double>(values.size());
    Sketch sketch{{std::accumulate(values.begin(), values.end(), 0.0) / count}, member};
    for (Index i = 0; i < std::ssize(values); ++i) {
      const double term = beside_the_mean * (values[i] - sketch.features[0]) / std::sqrt(count);
      const std::uint64_t signs = scrambled(i) >> 32;
      for (std::size_t k = 1; k < sketch.features.size(); ++k)
        sketch.features[k] += (signs >> k & 1) != 0 ? term : -term;
    }
    return sketch;
  }

  /// As in a k-d tree whose leaves are the groups.
  void arrange(std::span<Sketch> all) const {
    std::size_t widest = 0;
    double most = 0;
    for (std::size_t k = 0; k < all[0].features.size(); ++k) {
      double mean = 0, squares = 0;
      for (const Sketch& one : all) mean += one.features[k] / static_cast<double>(all.size());
      for (const Sketch& one : all) squares += std::pow(one.features[k] - mean, 2);
      if (squares > most) most = squares, widest = k;
    }
    std::stable_sort(all.begin(), all.end(), [&](const Sketch& a, const Sketch& b) {
      return a.features[widest] < b.features[widest];
    });
    const Index half = divide_up(std::ssize(all), group_size()) / 2 * group_size();
    if (half == 0) return;
    arrange(all.first(half));
    arrange(all.subspan(half));
  }

  void divide() const {
    std::vector<Sketch> all(members_);
    for (Index member = 0; member < members_; ++member) all[member] = sketch_of(member);
    arrange(all);
    const Index size = group_size();
    for (Index k = 0; k < members_; ++k) {
      // In turn, the held one is each of its group, so that it is not always the least.
      const Index group = k / size;
      const bool is_held = group < members_ / size && k % size == (3 * group + 1) % size;
      parts_[is_held ? 1 : 0].push_back(all[k].member);
    }
  }

  Index members_;
  Read read_;
  mutable std::mutex mutex_;
  mutable std::array<std::vector<Index>, 2> parts_;  ///< Those that shape, and those that judge.
};

}  // namespace mlsgd::detail
