#pragma once

#include <mlsgd/core/dense.hpp>
#include <mlsgd/stepping/equation.hpp>

namespace mlsgd::detail::stepping {

/// A solver's random input and control, whole or in this rank's parts, however they were given.
/// The methods are collective.
class Inputs {
 public:
  /// It refers to the equation.
  Inputs(const SteppedEquation& equation, const Placement& placement, Index needed, Index controls)
      : equation_(equation),
        team_(placement.team),
        level_(placement.level),
        lanes_(placement.lanes),
        sharing_(equation.sharing(level_, team_.size())),
        needed_(needed),
        all_controls_(controls) {}

  bool borrows = false;

  [[nodiscard]] Index nodes() const { return sharing_.nodes.back().end; }
  [[nodiscard]] Range own_nodes() const { return sharing_.nodes[team_.rank()]; }
  [[nodiscard]] Range own_controls() const {
    return sharing_.controls.empty() ? Range{0, all_controls_} : sharing_.controls[team_.rank()];
  }

  void take(const Lanes& y) {
    note_size(y.size());
    exact_.clear();
    if (!borrows) std::copy_n(y.data(), y.size() * lanes_, sized(kept_, y.size()));
    given_ = borrows ? y.data() : kept_.data();
  }

  /// For all lanes. Returns what it took off the fields, if it `may_offset` them: float then keeps
  /// their differences, whatever the mean.
  double take(std::span<const double> y, bool may_offset) {
    note_size(std::ssize(y));
    exact_.assign(y.begin(), y.end());
    const Index in_fields = sharing_.fields * (is_whole_ ? nodes() : own_nodes().size());
    const double offset =
        may_offset ? team_.max(in_fields > 0 && std::isfinite(y[0]) ? y[0] : -HUGE_VAL) : 0;
    float* const narrow = sized(kept_, std::ssize(y));
    for (Index i = 0; i < std::ssize(y); ++i)
      std::fill_n(narrow + i * lanes_, lanes_,
                  static_cast<float>(y[i] - (i < in_fields ? offset : 0)));
    given_ = narrow;
    return offset;
  }

  [[nodiscard]] const float* in_float(bool in_parts) {
    if (team_.size() == 1 || in_parts != is_whole_) return given_;
    float* const other = sized(other_, needed_);
    const Range own = own_nodes();
    const Index fields = sharing_.fields, whole = nodes() * lanes_, part = own.size() * lanes_;
    for (Index k = 0; k < fields; ++k) {
      if (in_parts) std::copy_n(given_ + k * whole + own.begin * lanes_, part, other + k * part);
      if (!in_parts)
        gather_parts(team_, sharing_.nodes, given_ + k * part, other + k * whole, lanes_);
    }
    std::copy_n(given_ + fields * (in_parts ? whole : part), needed_ * lanes_ - fields * whole,
                other + fields * (in_parts ? part : whole));
    return other;
  }

  void whole_lane(int lane, std::vector<double>& whole) const {
    whole.resize(needed_);
    Index next = 0;
    const auto fill = [&](Index first, Index count) {
      if (!exact_.empty()) std::copy_n(exact_.data() + next, count, whole.data() + first);
      for (Index i = 0; exact_.empty() && i < count; ++i)
        whole[first + i] = given_[(next + i) * lanes_ + lane];
      next += count;
    };
    const Index fields = is_whole_ ? 0 : sharing_.fields;
    for (Index k = 0; k < fields; ++k) {
      fill(k * nodes() + own_nodes().begin, own_nodes().size());
      team_.all_gather(whole.data() + k * nodes(), sharing_.nodes);
    }
    fill(fields * nodes(), needed_ - fields * nodes());
  }

  /// The lanes that a batch does not use repeat its first.
  [[nodiscard]] bool repeats_first(int lane) const {
    Index i = 0;
    while (i < size_ && given_[i * lanes_ + lane] == given_[i * lanes_]) ++i;
    return !team_.any(i < size_);
  }

  void check_control(In z) const {
    require(z.size() == own_controls().size(),
            "{}: the control needs {} entries on level {}, got {}{}", equation_.name,
            own_controls().size(), level_, z.size(),
            equation_.time.count() > 1 ? "; in time, the problem's controls are PerPeriod" : "");
  }

  /// Returns what stands for z until the next call.
  const double* take_control(In z) {
    check_control(z);
    if (borrows) return z.data();
    control_.assign(z.data(), z.data() + z.size());
    return control_.data();
  }

  /// `store` holds it, unless the part is the whole.
  const double* whole_control(const double* part, std::vector<double>& store) const {
    return whole_of(team_, sharing_.controls, part, store);
  }

  const double* whole_nodal(const double* part, std::vector<double>& store) const {
    return whole_of(team_, sharing_.nodes, part, store);
  }

 private:
  float* sized(Lanes& lanes, Index size) const {
    lanes.resize(size, lanes_);
    return lanes.data();
  }

  void note_size(Index given) {
    is_whole_ = team_.size() == 1 || !team_.any(given != needed_);
    const Index elsewhere = is_whole_ ? 0 : sharing_.fields * (nodes() - own_nodes().size());
    equation_.check_input(level_, given + elsewhere);
    size_ = given;
  }

  const SteppedEquation& equation_;
  Team team_;
  int level_, lanes_;
  Sharing sharing_;
  Index needed_, all_controls_, size_ = 0;
  bool is_whole_ = true;
  const float* given_ = nullptr;
  Lanes kept_, other_;
  std::vector<double> exact_, control_;
};

}  // namespace mlsgd::detail::stepping
