#pragma once

#include <map>
#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/linalg/blocks/block.hpp>
#include <mlsgd/mesh/variation.hpp>
#include <mutex>

namespace mlsgd::detail::varied {

using blocks::Number;
using unstructured::Id;

/// The entries of a vector that are not 0.
struct SparseValues {
  SparseValues() = default;
  explicit SparseValues(const std::vector<double>& all) {
    for (Id i = 0; i < std::ssize(all); ++i) {
      if (all[i] != 0) places.push_back(i), values.push_back(all[i]);
    }
  }

  std::vector<Id> places;
  std::vector<double> values;
};

/// A vector of one level that depends on the moment, as a sum of parts.
struct Tabulated {
  /// A part that must be integrated for each moment. What depends on time alone serves all samples.
  class Afresh {
   public:
    Afresh(std::function<std::vector<double>(const Moment&)> integrate, bool is_shared)
        : integrate_(std::move(integrate)), is_shared_(is_shared) {}

    static constexpr double most_bytes = 32e6;

    std::shared_ptr<const SparseValues> at(const Moment& moment) {
      std::unique_lock lock(mutex_);
      if (const auto found = known_.find(moment.time); found != known_.end()) return found->second;
      lock.unlock();
      auto made = std::make_shared<const SparseValues>(integrate_(moment));
      lock.lock();
      const double bytes = 200 + 16 * static_cast<double>(made->values.size());
      if (is_shared_ && bytes_ + bytes <= most_bytes && known_.emplace(moment.time, made).second)
        bytes_ += bytes;
      return made;
    }

   private:
    std::function<std::vector<double>(const Moment&)> integrate_;
    bool is_shared_;
    std::mutex mutex_;
    std::map<double, std::shared_ptr<const SparseValues>> known_;
    double bytes_ = 0;
  };

  struct Part {
    Varies varies = Varies::never;
    std::vector<MomentFactor> factors{};
    SparseValues fixed{};
    std::shared_ptr<Afresh> afresh{};
  };

  Index size = 0;
  std::string name{};
  bool not_negative = false;
  Varies varies = Varies::never;
  std::vector<Part> parts{};
};

/// A Tabulated at the moments of a solver's lanes, in double. It has one lane unless they differ.
template <Number V>
class Evaluated {
  static constexpr int lanes = blocks::lanes_of<V>;

 public:
  /// It refers to the table.
  explicit Evaluated(const Tabulated& table)
      : table_(table),
        width_(overlap(table.varies, Varies::with_parameters) ? lanes : 1),
        values_(table.parts.empty() ? 0 : table.size * width_) {}

  [[nodiscard]] bool is_zero() const { return values_.empty(); }
  [[nodiscard]] int width() const { return width_; }

  [[nodiscard]] double operator()(Index i, int lane) const {
    return is_zero() ? 0 : values_[i * width_ + (width_ > 1 ? lane : 0)];
  }

  [[nodiscard]] MLSGD_INLINE V operator[](Index i) const {
    if (is_zero()) return V{};
    if constexpr (lanes > 1) {
      using Wide = double __attribute__((vector_size(8 * simd::width), aligned(8)));
      if (width_ > 1)
        return __builtin_convertvector(*reinterpret_cast<const Wide*>(&values_[i * lanes]), V);
    }
    return blocks::all<V>(values_[i]);
  }

  /// `changed` is what has changed since the last call. Returns whether the values may have.
  bool update(std::span<const Moment> moments, Varies changed) {
    const bool is_first = !std::exchange(has_values_, true);
    if (!is_first && !overlap(table_.varies, changed)) return false;
    const bool in_time = overlap(table_.varies, Varies::in_time);
    if (is_first || overlap(changed, Varies::with_parameters)) {
      std::fill(values_.begin(), values_.end(), 0.0);
      add_parts(moments, false);
      if (in_time) lasting_ = values_;
    } else {
      values_ = lasting_;
    }
    add_parts(moments, true);
    if (table_.not_negative) check_sign(moments);
    return true;
  }

 private:
  void add_parts(std::span<const Moment> moments, bool in_time) {
    for (const Tabulated::Part& part : table_.parts) {
      if (overlap(part.varies, Varies::in_time) != in_time) continue;
      const int distinct = overlap(part.varies, Varies::with_parameters) ? width_ : 1;
      std::array<double, lanes> factors{};
      for (int lane = 0; lane < width_; ++lane)
        factors[lane] = lane < distinct ? factor_of(part, moments, lane) : factors[0];
      if (!part.afresh || distinct == 1) {
        add(part.afresh ? *part.afresh->at(moments[0]) : part.fixed, factors);
        continue;
      }
      for (int lane = 0; lane < width_; ++lane) {
        std::array<double, lanes> alone{};
        alone[lane] = factors[lane];
        add(*part.afresh->at(moments[lane]), alone);
      }
    }
  }

  [[nodiscard]] double factor_of(const Tabulated::Part& part, std::span<const Moment> moments,
                                 int lane) const {
    double product = 1;
    for (const MomentFactor& factor : part.factors) product *= factor(moments[lane]);
    if (!std::isfinite(product)) refuse(moments, lane, "is no finite number");
    return product;
  }

  void add(const SparseValues& shape, const std::array<double, lanes> factors) {
    double* const out = values_.data();
    for (std::size_t k = 0; width_ == 1 && k < shape.places.size(); ++k)
      out[shape.places[k]] += factors[0] * shape.values[k];
    for (std::size_t k = 0; width_ > 1 && k < shape.places.size(); ++k) {
      double* const own = out + Index{shape.places[k]} * lanes;
      const double value = shape.values[k];
      for (int lane = 0; lane < lanes; ++lane) own[lane] += factors[lane] * value;
    }
  }

  void check_sign(std::span<const Moment> moments) const {
    constexpr double rounding = 1e-9;  // Terms may cancel to 0.
    for (int lane = 0; lane < width_; ++lane) {
      double least = 0, most = 0;
      for (Index k = lane; k < std::ssize(values_); k += width_)
        least = std::min(least, values_[k]), most = std::max(most, values_[k]);
      if (least < -rounding * most) refuse(moments, lane, "is negative");
    }
  }

  [[noreturn]] void refuse(std::span<const Moment> moments, int lane, const char* fault) const {
    std::string when;
    for (const double value : moments[lane].parameters)
      when += fmt::format("{}{:g}", when.empty() ? " for the parameters " : ", ", value);
    if (!when.empty())
      when += " (a normal one takes any sign; a lognormal or uniform one need not)";
    if (overlap(table_.varies, Varies::in_time))
      when = fmt::format(" at t = {:g}{}", moments[lane].time, when);
    fail("{} {}{}", table_.name, fault, when);
  }

  const Tabulated& table_;
  int width_;
  std::vector<double> values_;
  std::vector<double> lasting_;  ///< The parts that do not depend on time.
  bool has_values_ = false;
};

}  // namespace mlsgd::detail::varied
