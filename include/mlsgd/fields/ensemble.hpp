#pragma once

#include <mlsgd/core/lanes.hpp>
#include <mlsgd/core/lazy_levels.hpp>
#include <mlsgd/fields/field_layout.hpp>
#include <mlsgd/fields/member_split.hpp>
#include <mlsgd/fields/scale.hpp>
#include <mlsgd/mesh/node_parts.hpp>
#include <mlsgd/parallel/placement.hpp>

namespace mlsgd {

/// Equally likely fields from another tool.
struct FieldStack {
  Index members = 0;
  FieldLayout layout{};
  /// Is called from many threads, and again whenever a member is not kept.
  std::function<std::vector<double>(Index member)> read{};
  Scale scale = Scale::unstated;  ///< Of what `read` gives.
};

struct EnsembleOptions {
  /// Whether the input has a value for each cell, as VaryingOptions::field_on_cells takes it.
  bool on_cells = false;
  double kept_bytes = 64e6;  ///< For the members that each level keeps in memory.
};

namespace detail {

/// A member's values as they are stored.
inline std::vector<double> stored_member(const FieldStack& stack, Index size, Index member) {
  std::vector<double> values = stack.read(member);
  require(std::ssize(values) == size, "field.ensemble: member {} has {} values, but needs {}",
          member, values.size(), size);
  return values;
}

/// The same as natural logarithms.
inline std::vector<double> member_logarithms(const FieldStack& stack, Index size, Index member) {
  constexpr double beyond_any_logarithm = 700;
  std::vector<double> values = stored_member(stack, size, member);
  const bool is_linear = stack.scale == Scale::linear;
  for (double& value : values) {
    const double logarithm = is_linear && value < 0 ? NAN : natural_logarithm(value, stack.scale);
    require(std::abs(logarithm) < beyond_any_logarithm,
            "field.ensemble: value {} of member {} is {:g}; each must be {} conductivity, also in "
            "inactive cells",
            &value - values.data(), member, value, is_linear ? "a positive" : "the logarithm of a");
    value = logarithm;
  }
  return values;
}

/// See doubt_about_scale. Some values of many members, since the first is often a smooth base.
inline std::string doubt_about_members(const FieldStack& stack, Index size) {
  constexpr Index most_members = 64, values_of_each = 64;
  std::vector<double> probes;
  // Odd strides, lest they meet only one of several scenarios in turn.
  for (Index member = 0; member < stack.members && stack.scale == Scale::unstated;
       member += stack.members / most_members | 1) {
    const std::vector<double> values = stored_member(stack, size, member);
    const Index stride = size / values_of_each | 1;
    for (Index i = member % stride; i < size; i += stride) probes.push_back(values[i]);
  }
  return doubt_about_scale("field.ensemble", probes);
}

/// The members on one level, as many of them kept as fit.
class MemberStore {
 public:
  using Member = std::shared_ptr<const std::vector<float>>;

  MemberStore(MemberSplit::Read read, std::shared_ptr<const MemberSplit> split, FieldRemap remap,
              Index kept)
      : read_(std::move(read)),
        split_(std::move(split)),
        remap_(std::move(remap)),
        kept_(kept + 1) {}

  /// For Purpose::centre, the mean of those that shape the control.
  Member member_for(const Noise& noise) const {
    const bool is_centre = noise.purpose() == Purpose::centre;
    const Index number = is_centre ? -1 : split_->member_for(noise);
    const auto is_kept = number + 1 < std::ssize(kept_);
    std::unique_lock lock(mutex_);
    if (is_kept && kept_[number + 1]) return kept_[number + 1];
    lock.unlock();
    Member made =
        std::make_shared<const std::vector<float>>(remap_(is_centre ? mean() : read_(number)));
    lock.lock();
    if (is_kept) kept_[number + 1] = made;
    return made;
  }

 private:
  [[nodiscard]] std::vector<double> mean() const {
    const std::vector<Index>& shaping = split_->part(Purpose::descent);
    std::vector<double> sum;
    for (const Index member : shaping) {
      const std::vector<double> values = read_(member);
      sum.resize(values.size());
      for (std::size_t i = 0; i < sum.size(); ++i)
        sum[i] += values[i] / static_cast<double>(shaping.size());
    }
    return sum;
  }

  MemberSplit::Read read_;
  std::shared_ptr<const MemberSplit> split_;
  FieldRemap remap_;
  mutable std::mutex mutex_;
  mutable std::vector<Member> kept_;
};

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
    const Index size = stack_.layout.size(mesh_);
    doubt_ = detail::doubt_about_members(stack_, size);
    read_ = [given = stack_, size](Index member) {
      return detail::member_logarithms(given, size, member);
    };
    read_(0);  // Most faults show in any member, and are best refused at once.
    split_ = std::make_shared<const detail::MemberSplit>(stack_.members, read_);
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
    return static_cast<double>(split_->population(purpose));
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
    if (!doubt_.empty()) all.push_back(doubt_);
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
          read_, split_, detail::FieldRemap(mesh_, stack_.layout, layout(level)), kept(level));
    });
  }

  M mesh_;
  FieldStack stack_;
  EnsembleOptions options_;
  std::string doubt_;
  detail::MemberSplit::Read read_;
  std::shared_ptr<const detail::MemberSplit> split_;
  std::shared_ptr<detail::LazyLevels<Store>> stores_ =
      std::make_shared<detail::LazyLevels<Store>>();
};

}  // namespace detail

/// Fields that are read as they are needed, in place of a random one.
template <MeshHierarchy M>
detail::FieldEnsemble<M> ensemble(const M& mesh, FieldStack stack,
                                  const EnsembleOptions& options = {}) {
  return {mesh, std::move(stack), options};
}

}  // namespace mlsgd
