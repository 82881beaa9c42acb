#pragma once

#include <mlsgd/expression/shape.hpp>
#include <mlsgd/form/cell_data.hpp>
#include <set>

namespace mlsgd::detail::forms {

/// Finds the detail in a statement's expressions of position.
template <int Dim>
class Surveyor {
 public:
  /// It refers to both.
  Surveyor(const Statement& statement, const Domain<Dim>& domain)
      : statement_(statement), domain_(domain) {}

  /// Without a `search`, plain functions are taken as smooth.
  std::shared_ptr<const CellData<Dim>> data_of(Ref expression, bool search) {
    const Graph& graph = statement_.graph;
    std::vector<Function<Dim>> parts;
    // Bounds tell of all that has only coordinates, and a plain function tells of itself. Of what
    // is made of one, only a comparison adds detail, which the search then finds.
    std::set<Ref> has_data, wanted{expression};
    const std::vector<Ref> reached = graph.reached_from({expression});
    for (const Ref ref : reached) {
      const Node node = graph[ref];
      const auto [a, b, c] = node.arguments;
      if (node.leaf.source == Source::data || has_data.contains(a) || has_data.contains(b) ||
          has_data.contains(c)) {
        has_data.insert(ref);
        wanted.insert({ref, a, b, c});
      }
    }
    for (const Ref ref : reached) {
      const Node node = graph[ref];
      const bool adds_detail =
          !has_data.contains(ref) || node.op == Op::leaf || is_condition(node.op);
      if (!wanted.contains(ref) || !node.on.place || !adds_detail) continue;
      const auto [known, is_new] = surveyed_.try_emplace({ref, search});
      if (is_new)
        known->second = surveyed(
            has_data.contains(ref) ? function_of(ref, false) : shape_of<Dim>(compiled(graph, ref)),
            domain_, search);
      parts.push_back(known->second);
    }
    return std::make_shared<const CellData<Dim>>(domain_, function_of(expression, true),
                                                 std::move(parts));
  }

  /// A search takes any value, since it also visits places where the form does not count.
  [[nodiscard]] Function<Dim> function_of(Ref expression, bool refuses_nan) const {
    const Node node = statement_.graph[expression];
    if (node.leaf.source == Source::data && !refuses_nan)
      return std::get<Checked<Dim>>(statement_.data[node.leaf.index]).function;
    return [tape = Tape(statement_.graph, expression), data = statement_.data,
            refuses_nan](const Point<Dim>& x) {
      return tape.value([&](const Leaf& leaf) {
        if (leaf.source == Source::coordinate) return x[leaf.index];
        const auto& [function, name] = std::get<Checked<Dim>>(data[leaf.index]);
        return refuses_nan ? function.finite_at(x, name) : function(x);
      });
    };
  }

 private:
  const Statement& statement_;
  const Domain<Dim>& domain_;
  std::map<std::pair<Ref, bool>, Function<Dim>> surveyed_;
};

}  // namespace mlsgd::detail::forms
