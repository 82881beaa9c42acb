#pragma once

#include <mlsgd/expression/expansion.hpp>
#include <mlsgd/expression/tape.hpp>
#include <mlsgd/mesh/function.hpp>

// Bounds an expression over a box, by intervals and expansions that narrow each other.
namespace mlsgd::detail::forms {

struct Enclosure {
  Bounded bounds;
  Expansion expansion;

  explicit Enclosure(double constant) : bounds(Bounded::exactly(constant)), expansion{constant} {}
  explicit Enclosure(Bounded range) : bounds(range), expansion(Expansion::within(range)) {}
  Enclosure(Bounded range, const Expansion& terms) : bounds(range), expansion(terms) {}
};

class Bounds {
 public:
  using Value = Enclosure;

  explicit Bounds(Tape expression)
      : tape(std::move(expression)), constants_(tape.constants().begin(), tape.constants().end()) {}

  Tape tape;

  /// `other` encloses a leaf that is no coordinate.
  template <int Dim, std::invocable<const Leaf&> Other>
  [[nodiscard]] Bounded over(const Extent<Dim>& box, const Other& other) const {
    const auto read = [&](const Leaf& leaf) {
      if (leaf.source != Source::coordinate) return Enclosure(other(leaf));
      const Bounded range{box.lower[leaf.index], box.upper[leaf.index], false};
      return Enclosure(range, Expansion::along(leaf.index, range));
    };
    return tape.run<Bounds>(constants_.data(), read).bounds;
  }

  // The arithmetic of the tape.

  static bool is_true(const Value& a) { return a.bounds.is_true(); }
  static bool is_zero(const Value& a) { return a.bounds.is_zero(); }

  MLSGD_INLINE static Value apply(const Tape::Step& step, const Value& a, const Value& b,
                                  const Value& c) {
    constexpr int features = 64;
    const Op op = step.op;
    if (op < Op::add) return a;
    if (is_choice(op) && (is_true(a) || is_zero(a))) return is_true(a) ? b : c;
    if (op == Op::both && is_zero(a)) return Value(0.0);
    if (op == Op::either && is_true(a)) return Value(1.0);
    Bounded result = is_choice(op) ? b.bounds.hull(c.bounds).roughened(true)
                                   : bounded::apply(op, a.bounds, b.bounds);
    const std::optional<Expansion> expansion = Expansion::apply(op, a.expansion, b.expansion);
    // With a number, the interval is as narrow as its other argument's.
    const bool is_affine = op != Op::power && (a.bounds.width() == 0 || b.bounds.width() == 0);
    if (expansion && !is_affine) result = expansion->narrowed(result);
    // The detail of a condition's arguments only shapes one outline, but a union has several.
    const std::uint64_t inherited = is_condition(op) && op != Op::either
                                        ? 0
                                        : a.bounds.features | b.bounds.features | c.bounds.features;
    result.features =
        !result.rough ? 0
                      : (inherited != 0 ? inherited : std::uint64_t{1} << step.label % features);
    return expansion ? Value(result, *expansion) : Value(result);
  }

 private:
  std::vector<Enclosure> constants_;
};

}  // namespace mlsgd::detail::forms
