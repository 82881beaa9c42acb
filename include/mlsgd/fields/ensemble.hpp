#pragma once

#include <mlsgd/core/lanes.hpp>
#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/fields/field_layout.hpp>
#include <mlsgd/fields/plausible.hpp>
#include <mlsgd/mesh/node_parts.hpp>
#include <mlsgd/parallel/placement.hpp>
#include <mlsgd/random/noise.hpp>

namespace mlsgd {

/// Equally likely fields from another tool.
struct FieldStack {
  Index members = 0;
  FieldLayout layout{};
  /// Is called from many threads, and again whenever a member is not kept.
  std::function<std::vector<double>(Index member)> read{};
};

struct EnsembleOptions {
  /// Whether the input has a value for each cell, as VaryingOptions::field_on_cells takes it.
  bool on_cells = false;
  double kept_bytes = 64e6;  ///< For the members that each level keeps in memory.
};

namespace detail {

/// Which members shape the control, and which are held back to judge it: every fourth or, of a few,
/// every second.
struct MemberSplit {
  Index members;
  Index stride = members >= 8 ? 4 : 2;
  Index held = members / stride;

  [[nodiscard]] Index population(Purpose purpose) const {
    if (purpose == Purpose::evaluation || held == 0) return members;
    return purpose == Purpose::judging ? held : members - held;
  }

  [[nodiscard]] Index shaping(Index k) const { return k + k / (stride - 1); }

  [[nodiscard]] Index member_for(const Noise& noise) const {
    if (noise.purpose() == Purpose::evaluation || held == 0) return noise.sample() % members;
    const Index count = population(noise.purpose());
    const Index k =
        std::min(static_cast<Index>(noise.uniform(0) * static_cast<double>(count)), count - 1);
    return noise.purpose() == Purpose::judging ? (k + 1) * stride - 1 : shaping(k);
  }
};

/// The members on one level, as many of them kept as fit.
class MemberStore {
 public:
  using Member = std::shared_ptr<const std::vector<float>>;

  MemberStore(FieldStack stack, Index source_size, FieldRemap remap, Index kept)
      : stack_(std::move(stack)),
        source_size_(source_size),
        remap_(std::move(remap)),
        kept_(kept + 1) {}

  /// For Purpose::centre, the mean of those that shape the control.
  Member member_for(const Noise& noise) const {
    const MemberSplit split{stack_.members};
    const bool is_centre = noise.purpose() == Purpose::centre;
    const Index number = is_centre ? -1 : split.member_for(noise);
    const auto is_kept = number + 1 < std::ssize(kept_);
    std::unique_lock lock(mutex_);
    if (is_kept && kept_[number + 1]) return kept_[number + 1];
    lock.unlock();
    Member made =
        std::make_shared<const std::vector<float>>(remap_(is_centre ? mean(split) : read(number)));
    lock.lock();
    if (is_kept) kept_[number + 1] = made;
    return made;
  }

  [[nodiscard]] std::vector<double> read(Index member) const {
    constexpr double beyond_any_logarithm = 700;
    std::vector<double> values = stack_.read(member);
    require(std::ssize(values) == source_size_,
            "field.ensemble: member {} has {} values, but needs {}", member, values.size(),
            source_size_);
    for (const double& value : values) {
      require(std::abs(value) < beyond_any_logarithm,
              "field.ensemble: value {} of member {} is {:g}; each must be the natural logarithm "
              "of a conductivity, also in inactive cells",
              &value - values.data(), member, value);
    }
    return values;
  }

 private:
  [[nodiscard]] std::vector<double> mean(const MemberSplit& split) const {
    const Index count = split.population(Purpose::descent);
    std::vector<double> sum(source_size_);
    for (Index k = 0; k < count; ++k) {
      const std::vector<double> values = read(split.shaping(k));
      for (Index i = 0; i < source_size_; ++i) sum[i] += values[i] / static_cast<double>(count);
    }
    return sum;
  }

  FieldStack stack_;
  Index source_size_;
  FieldRemap remap_;
  mutable std::mutex mutex_;
  mutable std::vector<Member> kept_;
};

}  // namespace detail

/// Takes members of an ensemble on one level. The same noise gives the same member on all levels.
class EnsembleSampler {
 public:
  using Input = Vector;

  EnsembleSampler(std::shared_ptr<const detail::MemberStore> store, Range own)
      : store_(std::move(store)), own_(own) {}

  void draw(const Noise& noise, Vector& y) const {
    y.resize(own_.size());
    std::copy_n(store_->member_for(noise)->data() + own_.begin, own_.size(), y.data());
  }

  void draw_lanes(const LaneNoise& noise, Lanes& y) const {
    y.resize(own_.size(), noise.lanes());
    for (int lane = 0; lane < noise.lanes(); ++lane) {
      const detail::MemberStore::Member member = store_->member_for(noise.sample(lane));
      for (Index i = 0; i < own_.size(); ++i) y(i, lane) = (*member)[own_.begin + i];
    }
  }

 private:
  std::shared_ptr<const detail::MemberStore> store_;
  Range own_;
};

/// Makes the samplers of an ensemble (docs/site.md). Copies share their tables. See Factory.
template <MeshHierarchy M>
class FieldEnsemble {
 public:
  /// A sample's choice among more would be uneven, as its noise has 24 bits.
  static constexpr Index most_members = Index{1} << 20;

  FieldEnsemble(M mesh, FieldStack stack, const EnsembleOptions& options)
      : mesh_(std::move(mesh)), stack_(std::move(stack)), options_(options) {
    require(stack_.members >= 1 && stack_.members <= most_members && stack_.read,
            "field.ensemble: needs between 1 and {} members and a way to read them, got {}",
            most_members, stack_.members);
    is_suspect_ = look_like_conductivities(store(0)->read(0));
  }

  [[nodiscard]] EnsembleSampler make(const Placement& placement) const {
    const int level = placement.level;
    return {store(level),
            options_.on_cells ? Range{0, nodes(level)} : own_nodes(mesh_, level, placement.team)};
  }
  void prepare(int level, const Team& /*team*/) const { store(level); }
  [[nodiscard]] Index nodes(int level) const { return layout(level).size(mesh_); }
  [[nodiscard]] static int max_ranks(int /*level*/) { return 1; }
  [[nodiscard]] double population(Purpose purpose) const {
    return static_cast<double>(detail::MemberSplit{stack_.members}.population(purpose));
  }

  [[nodiscard]] Footprint footprint(int level, int /*lanes*/, int /*ranks*/) const {
    const auto size = static_cast<double>(nodes(level));
    const auto cells = static_cast<double>(mesh_.simplices(std::max(level, stack_.layout.level)));
    return {.each = 12 * size + 16 * static_cast<double>(stack_.layout.size(mesh_)),
            .shared = 4 * size * static_cast<double>(kept(level) + 1) +
                      16 * (options_.on_cells ? 1 : M::dimension + 1) * cells};
  }

  [[nodiscard]] std::vector<std::string> warnings(int level) const {
    std::vector<std::string> all;
    if (is_suspect_)
      all.emplace_back(
          "field.ensemble: the values look like conductivities, but their natural logarithms are "
          "due.");
    if (level < stack_.layout.level)
      all.push_back(
          fmt::format("field.ensemble: the members have the detail of level {}, and were averaged "
                      "for level {}. That loses thin barriers and channels.",
                      stack_.layout.level, level));
    return all;
  }

 private:
  using Store = std::shared_ptr<const detail::MemberStore>;

  [[nodiscard]] FieldLayout layout(int level) const { return {level, options_.on_cells}; }
  [[nodiscard]] Index kept(int level) const {
    const double fitting = options_.kept_bytes / (4 * static_cast<double>(nodes(level)));
    return static_cast<Index>(std::clamp(fitting, 0.0, static_cast<double>(stack_.members)));
  }

  const Store& store(int level) const {
    return stores_->get(level, [&] {
      return std::make_shared<const detail::MemberStore>(
          stack_, stack_.layout.size(mesh_),
          detail::FieldRemap(mesh_, stack_.layout, layout(level)), kept(level));
    });
  }

  M mesh_;
  FieldStack stack_;
  EnsembleOptions options_;
  bool is_suspect_ = false;
  std::shared_ptr<detail::LazyLevels<Store>> stores_ =
      std::make_shared<detail::LazyLevels<Store>>();
};

/// Fields that are read as they are needed, in place of a random one.
template <MeshHierarchy M>
FieldEnsemble<M> ensemble(const M& mesh, FieldStack stack, const EnsembleOptions& options = {}) {
  return {mesh, std::move(stack), options};
}

}  // namespace mlsgd
