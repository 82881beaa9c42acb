#pragma once

#include <initializer_list>
#include <mlsgd/core/callback.hpp>
#include <mlsgd/linalg/lattice.hpp>
#include <mlsgd/parallel/threads.hpp>

namespace mlsgd::detail::boxes {

/// One pass over some layers. It may read what earlier stages wrote one layer further on either
/// side, and names those fields so that their halos are fetched. It refers to `body` without a
/// copy.
class Stage {
 public:
  template <std::invocable<Range> Body>
  Stage(const Body& body, float* reads = nullptr, float* also_reads = nullptr)
      : body_(body), reads_{reads, also_reads} {}

  template <std::invocable<Range> Body>
  Stage(const Body& body, double* reads) : Stage(body) {
    reads_doubles_ = reads;
  }

  void operator()(Range layers) const {
    if (!layers.empty()) body_(layers);
  }

  void fetch_halos(const Lattice& lattice) const {
    for (float* field : reads_) lattice.exchange_halos(field);
    lattice.exchange_halos(reads_doubles_);
  }

 private:
  Callback<Range> body_;
  std::array<float*, 2> reads_;
  double* reads_doubles_ = nullptr;
};

using Stages = std::initializer_list<Stage>;

/// Into how many pieces the threads should split work on so many floats.
inline Index piece_count(Index floats) {
  constexpr Index smallest_piece = Index{1} << 15;
  if (floats < 2 * smallest_piece) return 1;
  return std::min<Index>(available_threads(), floats / smallest_piece);
}

/// Runs the stages over all layers, with the result of running one after the other. Collective.
///
/// Each stage follows one layer behind the one before, so that it finds its data in the cache.
/// Next to a cut between threads or ranks, stage s must leave out s layers; these wedges are filled
/// in afterwards, stage by stage.
inline void sweep(const Lattice& lattice, Stages first, Stages then = {}) {
  // About what keeps the fields of all stages in the first cache.
  constexpr Index chunk_floats = Index{128} * width;
  const Index count = std::ssize(first) + std::ssize(then);
  const auto stage = [&](Index s) -> const Stage& {
    return s < std::ssize(first) ? first.begin()[s] : then.begin()[s - std::ssize(first)];
  };
  const Index layers = lattice.layers;
  if (!lattice.shared && layers * lattice.pitch <= 2 * chunk_floats) {
    for (Index s = 0; s < count; ++s) stage(s)({0, layers});
    return;
  }
  const Index pieces = piece_count(layers * lattice.pitch);
  const auto piece = [&](Index i) { return Range{layers * i / pieces, layers * (i + 1) / pieces}; };
  const auto core = [&](Range all, Index s) {
    const bool cut_below = lattice.first + all.begin > 0;
    const bool cut_above = lattice.first + all.end < lattice.owners.back().end;
    const Index begin = std::min(all.begin + (cut_below ? s : 0), all.end);
    return Range{begin, std::max(all.end - (cut_above ? s : 0), begin)};
  };

  stage(0).fetch_halos(lattice);
  const Index chunk = std::max<Index>(chunk_floats / lattice.pitch, 1);
  parallel_for(pieces, [&](Index i) {
    const Range all = piece(i);
    for (Index front = all.begin; front < all.end + count; front += chunk) {
      for (Index s = 0; s < count; ++s) {
        stage(s)(core(all, s).overlap({front - s, front - s + chunk}));
      }
    }
  });
  if (!lattice.shared && pieces == 1) return;
  for (Index s = 1; s < count; ++s) {
    stage(s).fetch_halos(lattice);
    parallel_for(pieces, [&](Index i) {
      const Range all = piece(i);
      stage(s)({all.begin, core(all, s).begin});
      stage(s)({core(all, s).end, all.end});
    });
  }
}

/// As a vector that applies to a whole row.
inline Floats to_vector(const PerLane& values, int lanes) {
  Floats vector = simd::broadcast(static_cast<float>(values[0]));
  for (int lane = 1; lane < lanes; ++lane) vector[lane] = static_cast<float>(values[lane]);
  return vector;
}

/// Sums over a grid, kept layer by layer so that their bits do not depend on the threads.
class LayerSums {
 public:
  static constexpr int most = 4;

  explicit LayerSums(Index layers) : layers_(layers), values_(most * layers * width) {}

  /// Where sum number `sum` keeps a vector for each layer.
  [[nodiscard]] float* operator[](int sum) { return values_.data() + sum * layers_ * width; }

  /// The first `count` sums over all layers and ranks. Collective.
  [[nodiscard]] std::array<PerLane, most> totals(int count, int lanes, const Team& team) {
    std::array<double, std::size_t{most} * width> packed{};
    for (int sum = 0; sum < count; ++sum) {
      simd::Doubles low{};
      simd::Doubles high{};
      for (Index layer = 0; layer < layers_; ++layer) {
        low += simd::load_widened((*this)[sum] + layer * width);
        high += simd::load_widened((*this)[sum] + layer * width + width / 2);
      }
      if (lanes == 1) {
        packed[sum] = simd::sum(low + high);
      } else {
        store(&packed[sum * width], low);
        store(&packed[sum * width + width / 2], high);
      }
    }
    team.sum(std::span(packed.data(), static_cast<std::size_t>(count) * lanes));
    std::array<PerLane, most> result{};
    for (int sum = 0; sum < count; ++sum) {
      std::copy_n(&packed[sum * lanes], lanes, result[sum].begin());
    }
    return result;
  }

  static double bytes(Index layers) { return static_cast<double>(layers) * most * sizeof(Floats); }

 private:
  Index layers_;
  Buffer<float> values_;
};

}  // namespace mlsgd::detail::boxes
