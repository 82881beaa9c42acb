#pragma once

#include <initializer_list>
#include <mlsgd/controls/bounds.hpp>
#include <mlsgd/core/dense.hpp>
#include <mlsgd/core/lanes.hpp>
#include <mlsgd/core/per_entry.hpp>
#include <span>

namespace mlsgd {

struct EuclideanOptions {
  PerEntry lower = -unlimited;
  PerEntry upper = unlimited;
};

/// The same few numbers on every level, with the Euclidean inner product.
class Euclidean {
 public:
  explicit Euclidean(Index size, const EuclideanOptions& options = {})
      : bounds_{options.lower.values, options.upper.values} {
    detail::require(size >= 1, "control: the size must be at least 1, got {}", size);
    const Index lowers = std::ssize(bounds_.lower);
    const Index uppers = std::ssize(bounds_.upper);
    for (const Index count : {lowers, uppers}) {
      detail::require(count == 1 || count == size,
                      "control: a bound needs one number or {} of them, got {}", size, count);
    }
    const Index distinct = std::max(lowers, uppers);
    for (Index i = 0; i < distinct; ++i) {
      detail::check_bounds(bounds_.lower[i % lowers], bounds_.upper[i % uppers],
                           [&] { return distinct > 1 ? fmt::format(" for entry {}", i) : ""; });
    }
    ones_.assign(static_cast<std::size_t>(size), 1.0);
  }

  [[nodiscard]] Index size(int /*level*/) const { return std::ssize(ones_); }
  [[nodiscard]] std::span<const double> weights(int /*level*/) const { return ones_; }

  [[nodiscard]] double dot(int /*level*/, In a, In b) const {
    check({a.size(), b.size()});
    return detail::dense::dot(a, b);
  }

  void prolong(int /*level*/, In coarse, Out fine) const {
    check({coarse.size(), fine.size()});
    detail::dense::copy(fine, coarse);
  }

  void coarsen(int level, In from, Out to) const { prolong(level, from, to); }

  void project(int /*level*/, Out z) const {
    check({z.size()});
    bounds_.clamp(z);
  }

  void prolong_lanes(int /*level*/, const Lanes& coarse, Lanes& fine) const {
    check({coarse.size()});
    fine.resize(coarse.size(), coarse.lanes());
    std::copy_n(coarse.data(), coarse.size() * coarse.lanes(), fine.data());
  }

 private:
  void check(std::initializer_list<Index> sizes) const {
    for (const Index given : sizes) {
      detail::require(given == size(0), "the control has {} entries, got {}", size(0), given);
    }
  }

  detail::EntryBounds bounds_;
  std::vector<double> ones_;
};

}  // namespace mlsgd
