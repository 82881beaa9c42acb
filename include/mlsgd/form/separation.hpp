#pragma once

#include <mlsgd/form/graph.hpp>
#include <random>

namespace mlsgd::detail::forms {

/// A sum of products. Each has a factor that belongs to the sample, as the key, and one that all
/// samples share, which is tabulated once.
using Terms = std::map<Ref, Ref>;

/// Takes derivatives apart into Terms. A sum that the user wrote stays whole, since multiplying it
/// out could cancel digits.
class Separation {
 public:
  /// It refers to the graph.
  Separation(Graph& graph, const std::vector<Ref>& written)
      : graph_(graph), written_(graph.reached_from(written)) {}

  const Terms& operator()(Ref ref) {
    const auto known = done_.find(ref);
    return known != done_.end() ? known->second : done_.emplace(ref, separate(ref)).first->second;
  }

 private:
  Terms separate(Ref ref) {
    constexpr std::size_t most_terms = 256;
    if (ref == Graph::zero) return {};
    const Node node = graph_[ref];
    if (!node.on.sample) return {{Graph::one, ref}};
    const bool is_sum = (node.op == Op::add || node.op == Op::subtract) &&
                        !std::binary_search(written_.begin(), written_.end(), ref);
    if (!is_sum && node.op != Op::multiply) return {{ref, Graph::one}};
    const Terms &a = (*this)(node.arguments[0]), &b = (*this)(node.arguments[1]);
    if (!is_sum && a.size() * b.size() > most_terms) return {{ref, Graph::one}};
    Terms found = is_sum ? a : Terms();
    const auto include = [&](Op op, Ref own, Ref shared) {
      found[own] = graph_.make(op, found[own], shared);
      if (found[own] == Graph::zero) found.erase(own);
    };
    for (const auto& [own, shared] : b) {
      if (is_sum) include(node.op, own, shared);
      for (auto other = a.begin(); !is_sum && other != a.end(); ++other)
        include(Op::add, product(own, other->first), graph_.times(shared, other->second));
    }
    return found;
  }

  /// With its factors in order, so that equal products are the same node.
  Ref product(Ref a, Ref b) {
    constexpr std::size_t most_factors = 16;
    std::vector<Ref> factors{a, b};
    for (std::size_t k = 0; k < factors.size() && factors.size() < most_factors;) {
      const Node node = graph_[factors[k]];
      if (node.op == Op::multiply) {
        factors[k] = node.arguments[0];
        factors.push_back(node.arguments[1]);
      } else {
        ++k;
      }
    }
    std::sort(factors.begin(), factors.end());
    Ref whole = Graph::one;
    for (const Ref factor : factors) whole = graph_.times(whole, factor);
    return whole;
  }

  Graph& graph_;
  std::vector<Ref> written_;
  std::map<Ref, Terms> done_;
};

/// Tests Terms for equality, as polynomials at a random point. All that is no sum or product is a
/// variable, so a branch that the point would not take still counts.
class IdentityTest {
 public:
  /// It refers to the graph.
  explicit IdentityTest(const Graph& graph) : graph_(graph) {}

  bool operator()(const Terms& a, const Terms& b) {
    constexpr double rounding = 1e-13;
    for (const Terms* side : {&a, &b}) {
      for (const auto& [own, shared] : *side) {
        const auto in = [&, key = own](const Terms& terms) {
          return terms.contains(key) ? value_of(terms.at(key)) : Value();
        };
        if (!(std::abs(in(a).sum - in(b).sum) <= rounding * (in(a).bound + in(b).bound)))
          return false;
      }
    }
    return true;
  }

 private:
  struct Value {
    double sum = 0, bound = 0;
  };

  Value value_of(Ref ref) {
    if (values_.contains(ref)) return values_[ref];
    const Node node = graph_[ref];
    if (node.op < Op::add || node.op > Op::multiply) {
      const double value =
          node.op == Op::constant ? node.value : 1 + 0x1p-31 * static_cast<double>(random_());
      return values_[ref] = {value, std::abs(value)};
    }
    const Value a = value_of(node.arguments[0]), b = value_of(node.arguments[1]);
    return values_[ref] =
               node.op == Op::multiply
                   ? Value{a.sum * b.sum, a.bound * b.bound}
                   : Value{node.op == Op::add ? a.sum + b.sum : a.sum - b.sum, a.bound + b.bound};
  }

  const Graph& graph_;
  std::map<Ref, Value> values_;
  std::minstd_rand random_;
};

}  // namespace mlsgd::detail::forms
