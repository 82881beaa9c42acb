#pragma once

#include <bit>
#include <bitset>
#include <mlsgd/fem/domain.hpp>

// Finds out once where a function has detail, so that every level integrates it alike.

namespace mlsgd::detail {

/// Tells where a function that is only known by its values is smooth, from a grid of them.
template <int Dim>
class GridSearch {
 public:
  /// Along each axis. In 1D and 2D a disc a five-hundredth as wide as the domain holds a point.
  static constexpr Index points = std::array<Index, 3>{4096, 768, 128}[Dim - 1];

  GridSearch(const Function<Dim>& function, const Domain<Dim>& domain) : extent_(domain.extent) {
    constexpr double negligible = 1e-6;  // Of the function's range.
    std::vector<double> values = inside(domain);
    const Index line = std::ssize(values) / points;
    parallel_for(points, [&](Index task) {
      for (Index i = task * line; i < (task + 1) * line; ++i) {
        if (values[i] == 0) values[i] = function(point(i));
      }
    });
    double least = HUGE_VAL, most = -HUGE_VAL;
    for (const double value : values) {
      if (!std::isfinite(value)) continue;
      least = std::min(least, value);
      most = std::max(most, value);
    }
    // The second term is what rounding leaves in a function that is all but constant.
    tolerance_ = negligible * (most - least) + 1e-14 * std::abs(most);
    for (Index side = points; side > 1 || rough_.empty(); side = divide_up(side, 2)) {
      mark(values, side);
      values = halved(values, side);
    }
  }

  bool operator()(const Extent<Dim>& box) const {
    std::array<Range, 3> blocks = {{{0, 1}, {0, 1}, {0, 1}}};
    double widest = 1;
    for (int axis = 0; axis < Dim; ++axis) {
      const auto block = [&](double x) {
        return std::clamp<Index>(
            static_cast<Index>((x - extent_.lower[axis]) / extent_.length(axis) * points), 0,
            points - 1);
      };
      blocks[axis] = {block(box.lower[axis]), block(box.upper[axis]) + 1};
      widest = std::max(widest, box.length(axis) / extent_.length(axis) * points);
    }
    const int scale = std::min(std::ilogb(widest), static_cast<int>(rough_.size()) - 1);
    const Index side = divide_up(points, Index{1} << scale);
    for (Index z = blocks[2].begin >> scale; z <= (blocks[2].end - 1) >> scale; ++z) {
      for (Index y = blocks[1].begin >> scale; y <= (blocks[1].end - 1) >> scale; ++y) {
        for (Index x = blocks[0].begin >> scale; x <= (blocks[0].end - 1) >> scale; ++x) {
          if (rough_[scale][(z * side + y) * side + x] != 0) return false;
        }
      }
    }
    return true;
  }

 private:
  static Index count(Index side) { return side * (Dim > 1 ? side : 1) * (Dim > 2 ? side : 1); }

  [[nodiscard]] Point<Dim> point(Index number) const {
    Point<Dim> x{};
    for (int axis = 0; axis < Dim; ++axis, number /= points)
      x[axis] = extent_.lower[axis] +
                extent_.length(axis) * (static_cast<double>(number % points) + 0.5) / points;
    return x;
  }

  /// 0 in the domain and NaN outside it, where the function need not be defined.
  [[nodiscard]] std::vector<double> inside(const Domain<Dim>& domain) const {
    double share = domain.measure;
    for (int axis = 0; axis < Dim; ++axis) share /= extent_.length(axis);
    const bool everywhere = share > 1 - 1e-9;
    std::vector<double> marks(count(points), everywhere ? 0 : NAN);
    for (Index number = 0; !everywhere && number < domain.cells(0); ++number) {
      const Element<Dim> cell = domain.cell(0, number);
      const Extent<Dim> box = cell.extent();
      std::array<Range, 3> along = {{{0, 1}, {0, 1}, {0, 1}}};
      for (int axis = 0; axis < Dim; ++axis) {
        const auto nearest = [&](double x) {
          return std::lround((x - extent_.lower[axis]) / extent_.length(axis) * points);
        };
        along[axis] = {nearest(box.lower[axis]), nearest(box.upper[axis])};
      }
      for (Index row = 0; row < along[1].size() * along[2].size(); ++row) {
        const Index start = ((along[2].begin + row / along[1].size()) * points + along[1].begin +
                             row % along[1].size()) *
                            points;
        for (Index i = start + along[0].begin; i < start + along[0].end; ++i) {
          if (cell.least(cell.hats_at(point(i))) >= 0) marks[i] = 0;
        }
      }
    }
    return marks;
  }

  /// A block is rough if one inside it is, or if third differences rival first ones around it.
  void mark(const std::vector<double>& values, Index side) {
    std::vector<std::uint8_t> marks(values.size());
    for (Index i = 0; !rough_.empty() && i < std::ssize(rough_.back()); ++i) {
      if (rough_.back()[i] != 0) marks[block_of(i, finer_side_)] = 1;
    }
    for (Index step = 1; step < std::ssize(values); step *= side) {
      for (Index start = 0; start < std::ssize(values); start += step * side) {
        for (Index i = start; i < start + step * (side - 3); ++i) {
          const double a = values[i + step] - values[i];
          const double b = values[i + 2 * step] - values[i + step];
          const double c = values[i + 3 * step] - values[i + 2 * step];
          const double slope = std::max({std::abs(a), std::abs(b), std::abs(c)});
          if (!(std::abs(a - 2 * b + c) > slope / 2 + tolerance_)) continue;
          for (Index k = 0; k < 4; ++k) marks[i + k * step] = 1;
        }
      }
    }
    rough_.push_back(std::move(marks));
    finer_side_ = side;
  }

  static Index block_of(Index number, Index side) {
    const Index half = divide_up(side, 2);
    return (number / side / side / 2 * half + number / side % side / 2) * half + number % side / 2;
  }

  /// Every second value along each axis.
  static std::vector<double> halved(const std::vector<double>& values, Index side) {
    const Index half = divide_up(side, 2);
    std::vector<double> kept(count(half));
    for (Index i = 0; i < std::ssize(kept); ++i)
      kept[i] = values[2 * ((i / half / half * side + i / half % half) * side + i % half)];
    return kept;
  }

  Extent<Dim> extent_;
  double tolerance_ = 0;
  Index finer_side_ = 0;
  std::vector<std::vector<std::uint8_t>> rough_;  ///< For blocks of 1, 2, 4, ... points a side.
};

/// A tree of boxes over the domain, halved until the function is smooth in them. Each feature has
/// an allowance of leaves, which a box shares among the children that hold the feature. So a small
/// one is followed to its own scale, while a long jump costs no more than it.
/// The regions of one medium share one allowance for their plain jumps, which hide nothing narrow.
template <int Dim>
class Survey {
 public:
  struct Need {
    bool finer = false;  ///< The box is larger than a leaf that it meets.
    bool rough = false;
  };

  Survey(const Extent<Dim>& domain, const Function<Dim>& function, int regions)
      : domain_(domain), regions_(regions), nodes_(1) {
    const FunctionTraits<Dim>& traits = function.traits();
    const double for_one_feature = traits.is_fleeting ? 64 : 4096;
    const double for_all_features = 4 * for_one_feature;
    const Features found = features_in(domain, traits);
    if (found.none()) return;
    Allowances each{};
    each.fill(std::min(for_one_feature, for_all_features / static_cast<double>(found.count())));
    grow(0, domain, 0, found, each, function);
  }

  [[nodiscard]] bool serves(const Extent<Dim>& domain, int regions) const {
    return domain_.lower == domain.lower && domain_.upper == domain.upper && regions_ >= regions;
  }

  /// A jump on a box's side does not count.
  static Extent<Dim> inset(Extent<Dim> box) {
    for (int axis = 0; axis < Dim; ++axis) {
      const double rounding = 1e-15 * (std::abs(box.lower[axis]) + std::abs(box.upper[axis]));
      const double margin = std::min(1e-9 * box.length(axis) + rounding, box.length(axis) / 2);
      box.lower[axis] += margin;
      box.upper[axis] -= margin;
    }
    return box;
  }

  /// A box's largest share of the domain along an axis.
  [[nodiscard]] double size_of(const Extent<Dim>& box) const {
    double size = 0;
    for (int axis = 0; axis < Dim; ++axis)
      size = std::max(size, box.length(axis) / domain_.length(axis));
    return size;
  }

  [[nodiscard]] Need ask(const Extent<Dim>& box) const {
    constexpr double slack =
        1.7;  // A simplex fills little of its box. No usual mesh has this ratio.
    Query query{.resolved = std::ilogb(slack / std::max(size_of(box), 1e-300))};
    Need need;
    if (nodes_[0].depth_below <= query.resolved && !nodes_[0].rough) return need;
    for (int axis = 0; axis < Dim; ++axis) {
      const double scale = (1 << deepest) / domain_.length(axis);
      query.first[axis] = static_cast<int>((box.lower[axis] - domain_.lower[axis]) * scale);
      query.last[axis] = static_cast<int>((box.upper[axis] - domain_.lower[axis]) * scale);
    }
    visit(0, {}, 0, query, need);
    return need;
  }

 private:
  static constexpr int children = 1 << Dim;
  static constexpr int deepest = 16;

  using Features = std::bitset<64>;
  using Allowances = std::array<double, Features().size()>;

  struct Node {
    int first_child = 0;
    int depth_below = 0;  ///< Of its deepest leaf.
    bool rough = false;   ///< Whether any of its leaves is.
  };

  /// A box in leaves of the deepest level, and the depth of leaves that it is small enough for.
  struct Query {
    std::array<int, Dim> first{};
    std::array<int, Dim> last{};
    int resolved = 0;
  };

  static Extent<Dim> child_of(Extent<Dim> box, int child) {
    for (int axis = 0; axis < Dim; ++axis)
      ((child >> axis & 1) != 0 ? box.lower : box.upper)[axis] =
          std::midpoint(box.lower[axis], box.upper[axis]);
    return box;
  }

  static Features features_in(const Extent<Dim>& box, const FunctionTraits<Dim>& traits) {
    if (traits.features_in) return traits.features_in(inset(box));
    return traits.smooth_in(inset(box)) ? 0 : 1;
  }

  /// Whether the region is no thinner here than the box: one of its size lies inside on one side,
  /// and outside on the other. That may be beyond the domain, so the function must have bounds.
  static bool has_plain_jump(const Extent<Dim>& box, const Function<Dim>& region) {
    const FunctionTraits<Dim>& traits = region.traits();
    // A slanted jump that cuts the box may also cut its neighbours.
    constexpr double apart = Dim;
    for (int axis = 0; axis < Dim && traits.vanishes_in; ++axis) {
      std::array<Extent<Dim>, 2> sides{box, box};
      std::array<bool, 2> holds{};
      for (int side = 0; side < 2; ++side) {
        const double shift = (side == 0 ? -apart : apart) * box.length(axis);
        sides[side].lower[axis] += shift;
        sides[side].upper[axis] += shift;
        holds[side] = region(side == 0 ? sides[side].lower : sides[side].upper) != 0;
      }
      if (holds[0] != holds[1] && traits.smooth_in(sides[0]) && traits.smooth_in(sides[1]))
        return true;
    }
    return false;
  }

  void grow(int at, const Extent<Dim>& box, int depth, Features own, Allowances allowances,
            const Function<Dim>& function) {
    const FunctionTraits<Dim>& traits = function.traits();
    // Down to here a feature may overdraw, or bounds that are loose in large boxes would hide it.
    constexpr int usual_depth = std::array{14, 11, 6}[Dim - 1];
    const double overdraft = traits.is_fleeting ? 1 : 64;
    nodes_[at] = {0, depth, true};
    if (regions_ > 1 && own.count() == 1 &&
        allowances[std::countr_zero(own.to_ullong())] < regions_ && has_plain_jump(box, function))
      return;
    std::array<Features, children> found{};
    Features all;
    for (int child = 0; child < children; ++child)
      all |= found[child] = features_in(child_of(box, child), traits);
    bool affordable = all.none();
    for (std::size_t feature = 0; feature < all.size(); ++feature) {
      if (!all[feature]) continue;
      allowances[feature] /= static_cast<double>(std::count_if(
          found.begin(), found.end(), [&](const Features& in) { return in[feature]; }));
      affordable = affordable || allowances[feature] * (depth < usual_depth ? overdraft : 1) >= 1;
    }
    if (!affordable || depth == deepest) return;
    const auto first = static_cast<int>(nodes_.size());
    nodes_.resize(first + children, {0, depth + 1, false});
    Node grown{first, 0, false};
    for (int child = 0; child < children; ++child) {
      if (found[child].any())
        grow(first + child, child_of(box, child), depth + 1, found[child], allowances, function);
      grown.depth_below = std::max(grown.depth_below, nodes_[first + child].depth_below);
      grown.rough = grown.rough || nodes_[first + child].rough;
    }
    nodes_[at] = grown;
  }

  /// `corner` is the node's lowest, in leaves of the deepest level.
  void visit(int at, const std::array<int, Dim>& corner, int depth, const Query& query,
             Need& need) const {
    const Node& node = nodes_[at];
    if (need.finer || (node.depth_below <= query.resolved && (need.rough || !node.rough))) return;
    if (node.first_child == 0 || depth >= query.resolved) {
      (node.first_child == 0 ? need.rough : need.finer) = true;
      return;
    }
    const int half = 1 << (deepest - depth - 1);
    int upper_only = 0, upper_too = 0;  // A bit for each axis.
    for (int axis = 0; axis < Dim; ++axis) {
      upper_only |= (query.first[axis] >= corner[axis] + half ? 1 : 0) << axis;
      upper_too |= (query.last[axis] >= corner[axis] + half ? 1 : 0) << axis;
    }
    for (int child = upper_only; child <= upper_too; child = (child + 1) | upper_only) {
      if ((child & ~upper_too) != 0) continue;
      std::array<int, Dim> inner = corner;
      for (int axis = 0; axis < Dim; ++axis) inner[axis] += (child >> axis & 1) * half;
      visit(node.first_child + child, inner, depth + 1, query, need);
    }
  }

  Extent<Dim> domain_;
  int regions_;
  std::vector<Node> nodes_;
};

/// The function, ready to be integrated over the domain. Without a `search`, one that tells nothing
/// of itself is taken as smooth. It may be one of several `regions`.
template <int Dim>
Function<Dim> surveyed(const Function<Dim>& function, const Domain<Dim>& domain, bool search = true,
                       int regions = 1) {
  FunctionTraits<Dim> traits = function.traits();
  const bool known = traits.survey && traits.survey->serves(domain.extent, regions);
  traits.axes = domain.axes;
  if (traits.level >= 0 && domain.cells(traits.level) != traits.simplices) traits.level = -1;
  if (!known && !function.constant() && traits.level < 0 && !traits.jump_in) {
    if (!traits.smooth_in && search) traits.smooth_in = GridSearch<Dim>(function, domain);
    if (traits.smooth_in)
      traits.survey = std::make_shared<Survey<Dim>>(domain.extent, function.with(traits), regions);
  }
  return function.with(std::move(traits));
}

}  // namespace mlsgd::detail
