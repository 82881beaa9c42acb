#pragma once

#include <mlsgd/expression/transform.hpp>
#include <optional>

namespace mlsgd::detail::forms {

/// A sum of products. Each has a factor that belongs to the sample, as the key, and one that all
/// samples share, which is tabulated once.
using Terms = std::map<Ref, Ref>;

/// Takes expressions apart into Terms. What is no such product counts as the sample's factor.
class Separation {
 public:
  /// For kernels, which take a factor of both sample and place in their stride. It multiplies out
  /// only the sums of derivatives: one that the user wrote could cancel digits. It refers to the
  /// graph.
  Separation(Graph& graph, const std::vector<Ref>& written)
      : graph_(graph), written_(graph.reached_from(written)) {}

  /// For data, where such a factor must be integrated anew for each sample. So it also takes apart
  /// all sums, and quotients, squares, logarithms and choices.
  explicit Separation(Graph& graph) : graph_(graph), is_thorough_(true) {}

  const Terms& operator()(Ref ref) {
    const auto known = done_.find(ref);
    return known != done_.end() ? known->second : done_.emplace(ref, separate(ref)).first->second;
  }

 private:
  using Found = std::optional<Terms>;

  Terms separate(Ref ref) {
    const Node node = graph_[ref];
    if (ref == Graph::zero && !is_thorough_) return {};
    if (!node.on.sample) return {{Graph::one, ref}};
    Terms whole{{ref, Graph::one}};
    const bool is_sum = (node.op == Op::add || node.op == Op::subtract) &&
                        !std::binary_search(written_.begin(), written_.end(), ref);
    if (is_thorough_ ? !node.on.place : !is_sum && node.op != Op::multiply) return whole;
    Found found = by_operation(node);
    if (!is_thorough_) return std::move(found).value_or(whole);
    if (!is_sum && !(found && are_apart(*found))) {
      if (Found zoned = by_zones(ref)) found = std::move(zoned);
    }
    return found ? collected(*found) : whole;
  }

  [[nodiscard]] bool are_apart(const Terms& terms) const {
    return std::none_of(terms.begin(), terms.end(),
                        [&](const auto& term) { return graph_[term.first].on.place; });
  }

  void include(Terms& sum, Op op, Ref own, Ref shared) {
    sum[own] = graph_.make(op, sum[own], shared);
    if (sum[own] == Graph::zero) sum.erase(own);
  }

  Found by_operation(const Node& node) {
    const auto [first, second, third] = node.arguments;
    const Op op = node.op;
    if (op == Op::select) return choice(first, second, third);
    const Terms& a = (*this)(first);
    if (op == Op::add || op == Op::subtract) {
      Terms sum = a;
      for (const auto& [own, shared] : (*this)(second)) include(sum, op, own, shared);
      return sum;
    }
    if (op == Op::multiply || op == Op::divide) return multiplied(op, a, (*this)(second));
    if (op == Op::power && second == graph_.constant(2)) return multiplied(Op::multiply, a, a);
    if ((op != Op::log && op != Op::log10) || a.size() != 1 || !are_apart(a)) return {};
    // Of a product of two negative numbers this gives NaN, and so an error.
    Terms sum{{graph_.make(op, a.begin()->first), Graph::one}};
    include(sum, Op::add, Graph::one, graph_.make(op, a.begin()->second));
    return sum;
  }

  Found multiplied(Op op, const Terms& a, const Terms& b) {
    // A term is a column of a kernel, but of data it is a table on every level.
    constexpr std::size_t most_columns = 256, most_tables = 32;
    const std::size_t count = a.size() * b.size();
    if (is_thorough_ ? count > std::max({most_tables, a.size(), b.size()}) : count > most_columns)
      return {};
    if (op == Op::divide && b.size() != 1) return {};
    // Multiplying out a term that is no product would only repeat its work.
    const auto is_number = [&](const Terms& terms) {
      return terms.size() == 1 && terms.contains(Graph::one) &&
             terms.at(Graph::one) != Graph::zero && graph_.is_constant(terms.at(Graph::one));
    };
    if (is_thorough_ && !(are_apart(a) && are_apart(b)) && !is_number(a) && !is_number(b))
      return {};
    Terms sum;
    for (const auto& [own_b, shared_b] : b) {
      for (const auto& [own_a, shared_a] : a)
        include(sum, Op::add, op == Op::divide ? graph_.over(own_a, own_b) : product(own_b, own_a),
                graph_.make(op, shared_a, shared_b));
    }
    return sum;
  }

  Found choice(Ref condition, Ref then, Ref otherwise) {
    const Dependence on = graph_[condition].on;
    if (on.sample && on.place) return {};
    Terms sum;
    for (const bool holds : {true, false}) {
      const auto only_there = [&](Ref value) {
        return graph_.make(Op::select, condition, holds ? value : Graph::zero,
                           holds ? Graph::zero : value);
      };
      for (const auto& [own, shared] : (*this)(holds ? then : otherwise)) {
        if (shared == Graph::zero) continue;
        if (graph_[own].on.place) {
          include(sum, Op::add, only_there(graph_.times(own, shared)), Graph::one);
        } else {
          include(sum, Op::add, on.sample ? only_there(own) : own,
                  on.sample ? shared : only_there(shared));
        }
      }
    }
    return sum;
  }

  /// A function of zones, such as log(x < 1 ? a : b), is taken in each zone.
  Found by_zones(Ref ref) {
    constexpr int most_splits = 512;
    // The first that was written, so that a chain of choices is not split in all combinations.
    Ref condition = ref;
    for (const Ref user : graph_.reached_from({ref})) {
      if (is_zone(user)) continue;
      for (const Ref argument : graph_[user].arguments) {
        if (argument >= 0 && is_zone(argument)) condition = std::min(condition, argument);
      }
    }
    if (condition == ref || ++splits_ > most_splits) return {};
    std::array<Ref, 2> branches{};
    for (const Ref truth : {Graph::one, Graph::zero}) {
      branches[truth] = Transform::replacement(graph_, condition, truth)(ref);
      if (!are_apart((*this)(branches[truth]))) return {};
    }
    return choice(condition, branches[Graph::one], branches[Graph::zero]);
  }

  [[nodiscard]] bool is_zone(Ref ref) const {
    const Node node = graph_[ref];
    return is_condition(node.op) && node.on.place && !node.on.sample;
  }

  /// With one term for all products that share their second factor.
  Terms collected(const Terms& terms) {
    Terms by_shared, sum;
    for (const auto& [own, shared] : terms) {
      if (graph_[own].on.place) {
        sum[own] = shared;
      } else {
        by_shared[shared] = graph_.add(by_shared[shared], own);
      }
    }
    for (const auto& [shared, own] : by_shared) include(sum, Op::add, own, shared);
    return sum;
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
  bool is_thorough_ = false;
  int splits_ = 0;
  std::map<Ref, Terms> done_;
};

}  // namespace mlsgd::detail::forms
