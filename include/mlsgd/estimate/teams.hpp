#pragma once

#include <mlsgd/estimate/any_controls.hpp>
#include <mlsgd/parallel/vector_sum.hpp>

namespace mlsgd::detail {

/// The ranks cut into teams of one size, and the traffic between those teams and the optimiser.
class Teams {
 public:
  /// `whole` is the control space as the problem has it, and `held` as the optimiser holds it.
  Teams(const Team& world, int size, const AnyControls& whole, AnyControls held)
      : world_(world),
        size_(size),
        count_(world.size() / size),
        team_(size == 1 ? Team() : world.split(world.rank() / size)),
        across_(size == 1 ? world : world.split(idle() ? size : world.rank() % size)),
        whole_(whole),
        shared_(idle() ? whole : whole.spread(team_)),
        held_(std::move(held)) {}

  [[nodiscard]] int size() const { return size_; }
  [[nodiscard]] bool idle() const { return number() >= count_; }
  [[nodiscard]] int number() const { return world_.rank() / size_; }
  [[nodiscard]] const Team& team() const { return team_; }
  [[nodiscard]] const AnyControls& controls() const { return shared_; }

  /// Whether the teams can read the optimiser's vectors as they lie.
  [[nodiscard]] bool same_layout() const {
    return held_.team().size() == (whole_.can_spread() ? size_ : 1);
  }

  /// The part of the optimiser's `z` that this rank needs in its team. Collective.
  [[nodiscard]] Vector hand_out(int level, const Vector& z) const {
    const Range own = idle() ? Range{} : shared_.part(level);
    if (held_.team().size() == 1) return dense::copy_of({z.data() + own.begin, own.size()});
    if (size_ == 1) return held_.gather(level, z);
    // Each rank fetches a piece and the teams complete each other's, so no rank sends to all teams.
    Vector part(own.size());
    const Partition all = pieces(level);
    redistribute(world_, held_.partition(level, world_.size()), all, z.data(),
                 part.data() + (all[world_.rank()].begin - own.begin));
    if (!idle()) across_.all_gather(part.data(), even_partition(own.size(), count_));
    return part;
  }

  /// The total of all ranks' sums times `factor`, as the optimiser holds vectors. Collective.
  [[nodiscard]] Vector collect(int level, VectorSum& sum, double factor) const {
    const bool spread = held_.team().size() > 1;
    if (size_ == 1 && spread)
      return sum.total(world_, held_.partition(level, world_.size()), factor);
    Vector piece =
        idle() ? Vector() : sum.total(across_, even_partition(sum.size(), count_), factor);
    if (world_.size() == 1) return piece;
    const Partition all = pieces(level);
    Vector total = held_.zero(level);
    if (spread) {
      redistribute(world_, all, held_.partition(level, world_.size()), piece.data(), total.data());
    } else {
      const Range own = all[world_.rank()];
      std::copy_n(piece.data(), own.size(), total.data() + own.begin);
      world_.all_gather(total.data(), all);
    }
    return total;
  }

  /// The same for vectors that are no controls, whole on every rank. The parts of a team follow
  /// each other, and a rank without samples has an empty sum. Collective.
  [[nodiscard]] Vector collect_whole(VectorSum& sum, double factor) const {
    std::vector<double> sizes(static_cast<std::size_t>(size_));
    sizes[team_.rank()] = static_cast<double>(sum.size());
    world_.max(sizes);
    Partition parts;
    Index end = 0;
    for (const double size : sizes) {
      const Index begin = std::exchange(end, end + static_cast<Index>(size));
      parts.push_back({begin, end});
    }
    const Partition all = shares_of(parts);
    Vector whole(end);
    if (!idle()) {
      if (sum.size() == 0) sum.reset(parts[team_.rank()].size());
      const Range own = all[world_.rank()];
      dense::copy({whole.data() + own.begin, own.size()},
                  sum.total(across_, even_partition(sum.size(), count_), factor));
    }
    world_.all_gather(whole.data(), all);
    return whole;
  }

 private:
  /// Of whole vectors, only the one on a team's first rank counts.
  [[nodiscard]] Partition pieces(int level) const {
    return shares_of(whole_.partition(level, whole_.can_spread() ? size_ : 1));
  }

  /// For each rank, its team's share of the part that it holds.
  [[nodiscard]] Partition shares_of(const Partition& parts) const {
    Partition all(static_cast<std::size_t>(world_.size()));
    for (int member = 0; member < std::ssize(parts); ++member) {
      const Range part = parts[member];
      const Partition shares = even_partition(part.size(), count_);
      for (int team = 0; team < count_; ++team) {
        all[team * size_ + member] = {part.begin + shares[team].begin,
                                      part.begin + shares[team].end};
      }
    }
    return all;
  }

  Team world_;
  int size_;
  int count_;
  Team team_;
  Team across_;  ///< The ranks that have the same place in their teams.
  AnyControls whole_;
  AnyControls shared_;
  AnyControls held_;
};

}  // namespace mlsgd::detail
