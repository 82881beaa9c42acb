#pragma once

#include <mlsgd/expression/separation.hpp>
#include <mlsgd/form/quadrature.hpp>

namespace mlsgd::detail::forms {

/// A sample's arrays. Each has several parts, such as components.
enum class Array : std::uint8_t {
  // As in Source.
  parameter,
  rate,
  clock,
  weight,
  point_weight,
  field,
  control,
  state,
  adjoint,
  // What kernels add to.
  load,
  slopes,
  point_value,
  below,
  mirrored,
  sums,
  total,  ///< Over all cells, in double.
  count
};

/// The numbers by which a cell finds its entries: its corners', its own and its edges'.
namespace address {
inline constexpr int none = -1, own = 4, first_edge = 5;
constexpr int edge(int high, int low) { return first_edge + high * (high - 1) / 2 + low; }
}  // namespace address

struct Access {
  Array array = Array::total;
  int part = 0;
  int address = address::none;
};

struct Instruction {
  enum class Code : std::uint8_t {
    constant,
    gather,
    column,
    scale,    ///< column × a, plus b if there is one.
    scatter,  ///< Adds the same to an array.
    compute
  };

  Code code = Code::compute;
  std::array<int, 3> from{-1, -1, -1};
  int column = -1;
  Op op = Op::add;
  Access access{};
  double value = 0;
  int to = -1;
};

/// What is done for each cell of a place, as instructions on registers that hold several cells.
struct Kernel {
  int place = 0;
  std::vector<Instruction> once{}, each{};
  std::vector<Ref> columns{};  ///< What it needs tabulated for each cell.
  int registers = 0;
  /// Of a Jacobian: for each edge of a cell, the columns that couple its ends.
  std::array<std::vector<int>, 6> couplings{};
};

class KernelWriter {
  using Code = Instruction::Code;

 public:
  /// It refers to both.
  KernelWriter(Graph& graph, Quadrature& rule, int place)
      : graph_(graph), rule_(rule), kernel_{place} {}

  void add(Access target, const Terms& terms) {
    int sum = -1;
    std::size_t left = terms.size();
    for (const auto& [own, shared] : terms) {
      const int factor = emit(own), column = column_of(shared);
      if (target.address >= address::first_edge)
        kernel_.couplings[target.address - address::first_edge].push_back(column);
      sum = append(
          {--left == 0 ? Code::scatter : Code::scale, {factor, sum, -1}, column, {}, target}, true);
    }
  }

  /// Gives each value a register, which is free again after its last use.
  Kernel finish() {
    std::vector<const Instruction*> last_use(values_);
    std::vector<bool> lasts(values_);
    for (std::vector<Instruction>* list : {&kernel_.once, &kernel_.each}) {
      for (const Instruction& step : *list) {
        for (const int value : step.from) {
          if (value < 0) continue;
          last_use[value] = &step;
          lasts[value] = list == &kernel_.each && !varies_[value];
        }
      }
    }
    std::vector<int> seat(values_), free;
    for (std::vector<Instruction>* list : {&kernel_.once, &kernel_.each}) {
      for (Instruction& step : *list) {
        for (int& value : step.from) {
          if (value < 0) continue;
          if (last_use[value] == &step && !lasts[value])
            free.push_back(seat[value]), last_use[value] = nullptr;
          value = seat[value];
        }
        if (step.code == Code::scatter) continue;
        if (free.empty()) free.push_back(kernel_.registers++);
        step.to = seat[step.to] = free.back();
        free.pop_back();
      }
    }
    return std::move(kernel_);
  }

 private:
  int append(Instruction step, bool varies) {
    step.to = values_++;
    varies_.push_back(varies);
    (varies ? kernel_.each : kernel_.once).push_back(step);
    return step.to;
  }

  int column_of(Ref shared) {
    const auto [found, is_new] = columns_.emplace(shared, static_cast<int>(kernel_.columns.size()));
    if (is_new) kernel_.columns.push_back(shared);
    return found->second;
  }

  [[nodiscard]] bool is_tabulated(Ref ref) const {
    return graph_[ref].on.place && !graph_[ref].on.sample;
  }

  int emit(Ref ref) {
    if (ref < 0) return -1;
    if (!emitted_.contains(ref)) emitted_[ref] = emit_new(ref);
    return emitted_[ref];
  }

  int emit_new(Ref ref) {
    const Node node = graph_[ref];
    const auto [a, b, c] = node.arguments;
    if (node.op == Op::constant)
      return append({.code = Code::constant, .value = node.value}, false);
    if (is_tabulated(ref)) return append({.code = Code::column, .column = column_of(ref)}, true);
    if (node.op == Op::leaf) return emit_leaf(node.leaf);
    if (node.op == Op::multiply) return emit_product(node, -1);
    for (const auto& [product, rest] : {std::pair(b, a), std::pair(a, b)}) {
      if (node.op == Op::add && graph_[product].op == Op::multiply && graph_[product].on.place &&
          graph_[product].on.sample && !emitted_.contains(product))
        return emit_product(graph_[product], rest);
    }
    return append({.from = {emit(a), emit(b), emit(c)}, .op = node.op}, node.on.place);
  }

  int emit_product(const Node& node, Ref plus) {
    const int rest = emit(plus);
    const Ref a = node.arguments[0], b = node.arguments[1];
    if (is_tabulated(a) || is_tabulated(b))
      return append({Code::scale,
                     {emit(is_tabulated(a) ? b : a), rest, -1},
                     column_of(is_tabulated(a) ? a : b)},
                    true);
    return append(
        {.from = {emit(a), emit(b), rest}, .op = rest < 0 ? Op::multiply : Op::multiply_add},
        node.on.place);
  }

  int emit_leaf(const Leaf& leaf) {
    if (leaf.is_nodal() && (leaf.axis >= 0 || leaf.site >= site::first_point))
      return emit(rule_.expanded(leaf));
    const auto array =
        static_cast<Array>(static_cast<int>(leaf.source) - static_cast<int>(Source::parameter));
    const int at = leaf.is_nodal()                       ? leaf.site
                   : leaf.source == Source::point_weight ? address::own
                                                         : address::none;
    return append({.code = Code::gather, .access = {array, leaf.index, at}}, at != address::none);
  }

  Graph& graph_;
  Quadrature& rule_;
  Kernel kernel_;
  std::map<Ref, int> emitted_, columns_;
  std::vector<bool> varies_;
  int values_ = 0;
};

}  // namespace mlsgd::detail::forms
