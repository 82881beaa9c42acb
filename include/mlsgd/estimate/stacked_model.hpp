#pragma once

#include <mlsgd/estimate/model.hpp>

namespace mlsgd::detail {

/// A model with the levels below its mesh, which are numbered from the lowest. So the user's level
/// 0 is level `base`.
class StackedModel final : public Model {
 public:
  using Levels = std::vector<std::shared_ptr<const Model>>;

  /// All that there are below a model, from the lowest, and then itself.
  [[gnu::cold]] static Levels levels_of(std::shared_ptr<const Model> own) {
    constexpr std::size_t most_levels = max_level / 2;
    Levels all{std::move(own)};
    while (all.size() <= most_levels) {
      std::shared_ptr<const Model> next = all.front()->coarser();
      if (!next) break;
      require(next->output_entries() == all.back()->output_entries() &&
                  next->abilities.in_lanes == all.back()->abilities.in_lanes,
              "coarser: its solvers must have the same outputs, and work in lanes or not alike");
      all.insert(all.begin(), std::move(next));
    }
    return all;
  }

  explicit StackedModel(Levels all)
      : Model(all.front()->controls, all.back()->options, all.back()->abilities),
        all_(std::move(all)) {
    base = static_cast<int>(all_.size()) - 1;
    for (const std::shared_ptr<const Model>& model : all_) {
      for (const auto ability :
           {&Abilities::decomposable, &Abilities::shows_state, &Abilities::solves_again,
            &Abilities::output_slopes, &Abilities::preconditions})
        abilities.*ability = abilities.*ability && model->abilities.*ability;
    }
    extend(options.price);
    for (Constraint& constraint : options.constraints) extend(constraint.sum);
    if (options.extra_cost) extend_cost();
  }

  [[nodiscard]] double nodes(int level) const override { return on(level).nodes(own(level)); }
  [[nodiscard]] double work(int level) const override { return on(level).work(own(level)); }
  [[nodiscard]] int lanes(int level) const override { return on(level).lanes(own(level)); }
  [[nodiscard]] int max_ranks(int level) const override { return on(level).max_ranks(own(level)); }
  [[nodiscard]] bool is_faster_alone(int level, Index samples) const override {
    return on(level).is_faster_alone(own(level), samples);
  }
  [[nodiscard]] std::vector<Index> candidates(int level) const override {
    return on(level).candidates(own(level));
  }
  [[nodiscard]] Footprint footprint(int level, int lanes, int ranks) const override {
    return on(level).footprint(own(level), lanes, ranks);
  }
  void prepare(int level, const Team& team) const override { on(level).prepare(own(level), team); }
  [[nodiscard]] std::unique_ptr<Workspace> make_workspace(const Placement& at) const override {
    return on(at.level).make_workspace({own(at.level), at.lanes, at.team, at.spare});
  }
  void precondition(int level, const Team& team, double damping, In g, Out out) const override {
    on(level).precondition(own(level), team, damping, g, out);
  }

  [[nodiscard]] double population(Purpose purpose) const override {
    return mesh().population(purpose);
  }
  [[nodiscard]] double least_loss() const override { return mesh().least_loss(); }
  [[nodiscard]] bool has_random_input() const override { return mesh().has_random_input(); }
  [[nodiscard]] double datum() const override { return mesh().datum(); }
  [[nodiscard]] double slope_solves(bool forward, Index asked) const override {
    return mesh().slope_solves(forward, asked);
  }
  [[nodiscard]] std::vector<std::string> warnings(int level) const override {
    return mesh().warnings(own(level));
  }
  [[nodiscard]] std::optional<int> finest_level() const override {
    const std::optional<int> finest = mesh().finest_level();
    return finest ? std::optional(std::min(*finest + base, max_level)) : finest;
  }

  [[nodiscard]] Vector state_on_mesh(int level, Vector state) const override {
    for (; level < base; ++level) {
      const Coarsening& p = *all_[level]->coarsening;
      const Index width = p.state_components, blocks = state.size() / (width * p.nodes());
      if (blocks * width * p.nodes() != state.size()) return {};
      Vector finer(blocks * width * p.fine_nodes());
      for (Index block = 0; block < blocks; ++block)
        p.interpolate(&state[block * width * p.nodes()], &finer[block * width * p.fine_nodes()],
                      width);
      state = std::move(finer);
    }
    return state;
  }

 private:
  [[nodiscard]] const Model& mesh() const { return *all_.back(); }
  [[nodiscard]] const Model& on(int level) const { return *all_[std::min(level, base)]; }
  [[nodiscard]] int own(int level) const { return std::max(level - base, 0); }

  /// Those of the wrong size are passed on, to be refused by name.
  void extend(Coefficients& given) const {
    if (!given.given() || (!given.of_level && given.values.size() == 1)) return;
    given = [given, space = controls, first = base](int level) {
      Vector values = given.of_level ? given.of_level(std::max(level - first, 0))
                                     : dense::copy_of(given.values);
      if (level >= first || values.size() != space.size(first)) return values;
      return space.transfer(std::move(values), first, level);
    };
  }

  void extend_cost() {
    options.extra_cost = [cost = options.extra_cost, space = controls, first = base](
                             int level, In z, Out gradient) {
      if (level >= first) return cost(level - first, z, gradient);
      Vector slope = dense::filled(space.size(first), unknown);
      const double value = cost(0, space.transfer(dense::copy_of(z), level, first), slope);
      dense::copy(gradient, space.transfer(std::move(slope), first, level));
      return value;
    };
  }

  Levels all_;
};

}  // namespace mlsgd::detail
