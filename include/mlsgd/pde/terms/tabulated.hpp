#pragma once

#include <cstring>
#include <map>
#include <mlsgd/core/edge_graph.hpp>
#include <mlsgd/linalg/blocks/block.hpp>
#include <mlsgd/mesh/variation.hpp>
#include <mutex>

namespace mlsgd::detail::diffusion {

using blocks::Number;
using unstructured::Id;

constexpr PerLane ones() { return in_all_lanes(1); }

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
  std::vector<double> constant{};  ///< What needs no moment. Empty if it is 0.

  [[nodiscard]] bool is_zero() const { return parts.empty() && constant.empty(); }

  void add(std::vector<double> values) {
    if (constant.empty()) std::swap(constant, values);
    for (std::size_t k = 0; k < values.size(); ++k) constant[k] += values[k];
    if (std::count(constant.begin(), constant.end(), 0.0) == std::ssize(constant))
      constant = std::vector<double>();
  }
};

/// The moments of a solver's lanes.
class Moments {
 public:
  Moments(Index parameters, int lanes) : values_(parameters * lanes), all_(lanes) {}

  /// Counts the inputs, so that a table can tell when its own is old.
  Index inputs_taken = 0;

  [[nodiscard]] int lanes() const { return static_cast<int>(all_.size()); }
  [[nodiscard]] const Moment& operator[](int lane) const { return all_[lane]; }

  /// The parameters have the lanes interleaved. Time starts again.
  template <std::floating_point Real>
  void take(const Real* parameters) {
    const std::size_t count = values_.size() / all_.size();
    for (std::size_t lane = 0; lane < all_.size(); ++lane) {
      for (std::size_t k = 0; k < count; ++k)
        values_[lane * count + k] = parameters[k * all_.size() + lane];
      all_[lane] = {std::span(values_).subspan(lane * count, count)};
    }
    ++inputs_taken;
  }

  void move_to(double time) {
    for (Moment& moment : all_) moment.time = time;
  }

 private:
  std::vector<double> values_;
  std::vector<Moment> all_;
};

/// Refers to a vector in double that all lanes share, or that has them interleaved.
struct LaneView {
  static constexpr double zero = 0;

  const double* values = &zero;
  Index stride = 0;  ///< 0 for one value throughout, 1, or the lanes.

  [[nodiscard]] double operator()(Index i, int lane) const {
    return values[i * stride + (stride > 1 ? lane : 0)];
  }

  /// Entry i plus `added`, times the factors. Only the result needs to be a float.
  template <Number V>
  [[nodiscard]] MLSGD_INLINE V at(Index i, const PerLane& factors, double added = 0) const {
    if constexpr (std::same_as<V, double>) {
      return (values[i * stride] + added) * factors[0];
    } else {
      using Wide = double __attribute__((vector_size(8 * simd::width)));
      Wide scale{}, own{};
      std::memcpy(&scale, factors.data(), sizeof(Wide));
      if (stride <= 1) return __builtin_convertvector((values[i * stride] + added) * scale, V);
      std::memcpy(&own, values + i * stride, sizeof(Wide));
      return __builtin_convertvector((own + added) * scale, V);
    }
  }

  template <Number V>
  [[nodiscard]] MLSGD_INLINE V at(Index i) const {
    return stride <= 1 ? blocks::all<V>(values[i * stride]) : at<V>(i, ones());
  }
};

/// A Tabulated at the moments of a solver's lanes, in double. It has one lane unless they differ.
class Evaluated {
  static constexpr int lanes = simd::width;

 public:
  /// It refers to the table.
  Evaluated(const Tabulated& table, int lanes_in_use)
      : table_(table),
        width_(overlap(table.varies, Varies::with_parameters) ? lanes_in_use : 1),
        values_(table.parts.empty() ? 0 : table.size * width_) {}

  [[nodiscard]] int width() const { return width_; }
  [[nodiscard]] LaneView view() const {
    if (table_.is_zero()) return {};
    return {values_.empty() ? table_.constant.data() : values_.data(), width_};
  }
  [[nodiscard]] double operator()(Index i, int lane) const { return view()(i, lane); }

  /// Returns whether the values may have changed since the last call.
  bool update(const Moments& moments) {
    const bool is_first = input_ < 0;
    const bool in_time = overlap(table_.varies, Varies::in_time);
    const bool is_new = std::exchange(input_, moments.inputs_taken) != moments.inputs_taken &&
                        (is_first || overlap(table_.varies, Varies::with_parameters));
    const bool has_moved = std::exchange(time_, moments[0].time) != moments[0].time && in_time;
    if (values_.empty() || (!is_new && !has_moved)) return is_first;
    input_ = -1;  // Until nothing has been refused.
    if (is_new) {
      start_from_constant();
      add_parts(moments, false);
      if (in_time) lasting_ = values_;
    } else {
      values_ = lasting_;
    }
    add_parts(moments, true);
    if (table_.not_negative) check_sign(moments);
    input_ = moments.inputs_taken;
    return true;
  }

 private:
  void start_from_constant() {
    if (table_.constant.empty()) return std::fill(values_.begin(), values_.end(), 0.0);
    if (width_ == 1) return void(values_ = table_.constant);
    for (Index i = 0; i < table_.size; ++i)
      std::fill_n(&values_[i * lanes], lanes, table_.constant[i]);
  }

  void add_parts(const Moments& moments, bool in_time) {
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

  [[nodiscard]] double factor_of(const Tabulated::Part& part, const Moments& moments,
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

  void check_sign(const Moments& moments) const {
    constexpr double rounding = 1e-9;  // Terms may cancel to 0.
    for (int lane = 0; lane < width_; ++lane) {
      double least = 0, most = 0;
      for (Index k = lane; k < std::ssize(values_); k += width_)
        least = std::min(least, values_[k]), most = std::max(most, values_[k]);
      if (least < -rounding * most) refuse(moments, lane, "is negative");
    }
  }

  [[noreturn]] void refuse(const Moments& moments, int lane, const char* fault) const {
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
  Index input_ = -1;
  double time_ = 0;
};

}  // namespace mlsgd::detail::diffusion
