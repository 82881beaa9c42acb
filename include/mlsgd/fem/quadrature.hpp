#pragma once

#include <mlsgd/fem/grid_cutter.hpp>
#include <mlsgd/fem/region_index.hpp>
#include <mlsgd/fem/survey.hpp>
#include <numbers>

namespace mlsgd::detail {

template <int Dim>
struct QuadraturePoint {
  Point<Dim> x;
  PerCorner hats;
  double measure;  ///< 0 for a point that only asks whether the data are there.
};

/// Integrates over elements of one level, in pieces that are small enough for some surveyed
/// functions. A smooth piece gets the rule of degree 2. A piece that is still cut gets points that
/// are scattered by its place, so that a thin sheet is neither always hit nor always missed.
/// A raster's jumps are followed exactly.
template <int Dim>
class Quadrature {
 public:
  using Visit = Callback<const QuadraturePoint<Dim>&>;

  explicit Quadrature(const Patch<Dim>& patch) : domain_(*patch.domain), level_(patch.level) {}

  /// The function must outlive this.
  void resolve(const Function<Dim>& function) {
    const FunctionTraits<Dim>& traits = function.traits();
    if (traits.survey) surveyed_.push_back(&traits);
    if (traits.jump_in) rasters_.push_back(&traits);
    if (traits.level < 0 || domain_.cells(traits.level) != traits.simplices) return;
    least_depth_ = std::max(least_depth_, traits.level - level_);
    has_gaps_ = has_gaps_ || traits.has_gaps;
  }

  /// The same for all regions of one index, of which an element then asks only those near it.
  void resolve(const RegionIndex<Dim>& index) {
    for (const Function<Dim>& region : index.regions) {
      is_indexed(region) ? void(index_ = &index) : resolve(region);
    }
  }

  /// Whether the element has a jump, or more detail than one rule sees.
  [[nodiscard]] bool is_cut(const Element<Dim>& element) const {
    Functions rough;
    return is_cut(element, rough);
  }

  /// A cut element is halved at least `depth` times.
  void over(const Element<Dim>& element, Visit visit, int depth = 0) const {
    Functions rough;
    if (!is_cut(element, rough) && !has_gaps_) return apply_rule(element, visit);
    // In an order that no numbering of the mesh changes, and that nests in a box's finer levels.
    std::array<int, 4> order = {0, 1, 2, 3};
    for (int k = 1; k < element.corners; ++k) {
      for (int j = k; j > 0 && element.points[order[j]] < element.points[order[j - 1]]; --j)
        std::swap(order[j], order[j - 1]);
    }
    Piece whole{element, {}};
    for (int k = 0; k < element.corners; ++k) {
      whole.shape.points[k] = element.points[order[k]];
      whole.hats[k][order[k]] = 1;
    }
    descend(whole, 0, depth, rough, 0, visit);
  }

 private:
  enum class Kind : std::uint8_t { smooth, cut, too_large };

  using Functions = std::vector<const FunctionTraits<Dim>*>;

  struct Piece {
    Element<Dim> shape;
    std::array<PerCorner, 4> hats;  ///< Those of the element, at the piece's corners.
  };

  [[nodiscard]] bool spans_raster_jump(const Element<Dim>& piece) const {
    return !rasters_.empty() && GridCutter<Dim>::jump_in(rasters_, piece.extent());
  }

  static bool is_indexed(const Function<Dim>& region) {
    return region.traits().survey && region.traits().vanishes_in;
  }

  bool is_cut(const Element<Dim>& element, Functions& rough) const {
    Functions near;
    if (index_ != nullptr) {
      near = surveyed_;
      index_->for_each_near(element.extent(), [&](const Function<Dim>& region) {
        const FunctionTraits<Dim>* const traits = &region.traits();
        if (is_indexed(region) && std::find(near.begin(), near.end(), traits) == near.end())
          near.push_back(traits);
      });
    }
    return kind_of(element, 0, index_ != nullptr ? near : surveyed_, 0, rough) != Kind::smooth ||
           least_depth_ > 0 || spans_raster_jump(element);
  }

  /// Asks the functions from `first` on, and appends those that are not smooth in the piece.
  static Kind kind_of(const Element<Dim>& piece, int depth, const Functions& asked,
                      std::size_t first, Functions& rough) {
    // Along a line a jump is cheap to find, and the resistance of a thin barrier hangs on it.
    constexpr double shortest_line = 0x1p-14;
    constexpr int least_halvings_of_a_line = 5;
    if (asked.size() == first || piece.corners == 1) return Kind::smooth;
    const Extent<Dim> box = Survey<Dim>::inset(piece.extent());
    Kind kind = Kind::smooth;
    for (std::size_t k = first, end = asked.size(); k < end; ++k) {
      const FunctionTraits<Dim>* const traits = asked[k];
      const auto need = traits->survey->ask(box);
      if (!(need.finer || need.rough) || traits->smooth_in(box)) continue;
      rough.push_back(traits);
      const bool is_line = piece.corners == 2 && (depth < least_halvings_of_a_line ||
                                                  traits->survey->size_of(box) > shortest_line);
      kind = std::max(kind, need.finer || is_line ? Kind::too_large : Kind::cut);
    }
    return kind;
  }

  /// `rough` is a stack, which from `first` on holds the functions that are not smooth around it.
  void descend(const Piece& piece, int depth, int depth_if_cut, Functions& rough, std::size_t first,
               Visit visit) const {
    // Freudenthal's children, by the two corners between which each of theirs lies.
    constexpr std::array<std::string_view, 3> children = {
        "0001"
        "0111",
        "000102"
        "011112"
        "021222"
        "010212",
        "00010203"
        "01111213"
        "02122223"
        "03132333"
        "01020313"
        "01021213"
        "02031323"
        "02121323"};
    const int corners = piece.shape.corners;
    const std::size_t own = rough.size();
    Kind kind = kind_of(piece.shape, depth, rough, first, rough);
    if (depth < least_depth_ && corners > 1) kind = Kind::too_large;
    const std::size_t end = rough.size();
    if (kind == Kind::smooth || (kind == Kind::cut && depth >= depth_if_cut))
      return finish(piece, kind, visit);
    const char* ends = children[corners - 2].data();
    for (int number = 0; number < 1 << (corners - 1); ++number) {
      Piece child = piece;
      child.shape.measure /= 1 << (corners - 1);
      for (int k = 0; k < corners; ++k, ends += 2) {
        const int a = ends[0] - '0', b = ends[1] - '0';
        for (int axis = 0; axis < Dim; ++axis)
          child.shape.points[k][axis] =
              (piece.shape.points[a][axis] + piece.shape.points[b][axis]) / 2;
        for (int j = 0; j < corners; ++j)
          child.hats[k][j] = (piece.hats[a][j] + piece.hats[b][j]) / 2;
      }
      descend(child, depth + 1, depth_if_cut, rough, own, visit);
      rough.resize(end);
    }
  }

  void finish(const Piece& piece, Kind kind, Visit visit) const {
    const Element<Dim>& shape = piece.shape;
    const auto in_element = [&](const QuadraturePoint<Dim>& point) {
      QuadraturePoint<Dim> seen{point.x, {}, point.measure};
      for (int k = 0; k < shape.corners; ++k) {
        for (int j = 0; j < shape.corners; ++j) seen.hats[j] += point.hats[k] * piece.hats[k][j];
      }
      visit(seen);
    };
    if (!spans_raster_jump(shape)) {
      kind == Kind::smooth ? apply_rule(shape, in_element) : scatter(shape, in_element);
    } else if constexpr (Dim > 1) {
      const auto by_share = [&](const PerCorner& hats, double share) {
        in_element({shape.at(hats), hats, share * shape.measure});
      };
      GridCutter<Dim>(rasters_, shape, by_share).integrate();
    }
    constexpr double all_but_there = 1 - 1e-11;
    for (int k = 0; has_gaps_ && k < shape.corners; ++k) {
      const PerCorner hats = shape.towards(k, all_but_there);
      in_element({shape.at(hats), hats, 0});
    }
  }

  static void apply_rule(const Element<Dim>& element, Visit visit) {
    // 1 / √(corners + 1)
    constexpr PerCorner pull = {0, 0.57735026918962576, 0.5, 0.44721359549995794};
    for (int k = 0; k < element.corners; ++k) {
      const PerCorner hats = element.towards(k, pull[element.corners - 1]);
      visit({element.at(hats), hats, element.measure / element.corners});
    }
  }

  /// A uniformly distributed point and its turns, which together are exact for linear functions.
  void scatter(const Element<Dim>& element, Visit visit) const {
    std::uint64_t state = 0;
    const auto next = [&state] {  // SplitMix64 (Steele, Lea and Flood, 2014).
      std::uint64_t bits = state += 0x9E3779B97F4A7C15;
      bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9;
      bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
      return bits ^ bits >> 31;
    };
    // Rounded, and off all simple fractions, so that the last bits of a mesh do not count.
    const Point<Dim> centre = element.centroid();
    for (int axis = 0; axis < Dim; ++axis) {
      const double place =
          (centre[axis] - domain_.extent.lower[axis]) / domain_.extent.length(axis);
      state = next() + static_cast<std::uint64_t>(place * 0x1p24 + std::numbers::pi);
    }
    PerCorner hats{};
    for (int k = 0; k < element.corners; ++k)
      hats[k] = -std::log((static_cast<double>(next() >> 11) + 0.5) * 0x1p-53);
    const double sum = std::accumulate(hats.begin(), hats.end(), 0.0);
    for (double& hat : hats) hat /= sum;
    for (int k = 0; k < element.corners; ++k) {
      visit({element.at(hats), hats, element.measure / element.corners});
      std::rotate(hats.begin(), hats.begin() + 1, hats.begin() + element.corners);
    }
  }

  const Domain<Dim>& domain_;
  int level_;
  int least_depth_ = 0;  ///< For data that are tabulated on a finer level.
  bool has_gaps_ = false;
  Functions surveyed_, rasters_;
  const RegionIndex<Dim>* index_ = nullptr;
};

}  // namespace mlsgd::detail
