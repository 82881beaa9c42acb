#pragma once

#include <mlsgd/core/buffer.hpp>
#include <mlsgd/form/tables.hpp>

namespace mlsgd::detail::forms {

/// Runs kernels. Each instruction treats a bundle of cells in all lanes, which pays for reading it.
template <Number V>
class Machine {
  using Real = blocks::Real<V>;
  using Code = Instruction::Code;
  static constexpr int lanes = blocks::lanes_of<V>;

 public:
  /// What was added to Array::total: for each part, each lane's sum.
  std::vector<double> totals;

  /// Part k of the array lies at `first + k × step`, and its entries `stride` apart.
  void bind(Array array, Index parts, V* first, Index step, Index stride) {
    for (Index k = 0; k < parts; ++k) bind_part(array, k, first + k * step, stride);
  }

  void bind_part(Array array, Index part, V* first, Index stride) {
    std::vector<View>& parts = views_[static_cast<int>(array)];
    parts.resize(std::max(std::ssize(parts), part + 1));
    parts[part] = {first, stride};
  }

  void run(const Kernel& kernel, const KernelTable<Real>& table, const Addresses& corners) {
    const Partition& runs = corners.runs;
    if (runs.size() == 1) return run(kernel, table, corners, runs[0], workers_[0], totals.data());
    std::vector<std::vector<double>> own(runs.size(), std::vector<double>(totals.size()));
    for (const Index parity : {0, 1}) {
      parallel_for(std::ssize(runs) / 2, [&](Index k) {
        run(kernel, table, corners, runs[2 * k + parity], workers_[k], own[2 * k + parity].data());
      });
    }
    for (const std::vector<double>& sums : own) {
      for (std::size_t k = 0; k < sums.size(); ++k) totals[k] += sums[k];
    }
  }

 private:
  struct View {
    V* first = nullptr;
    Index stride = 0;
  };

  /// One bundle's columns, and the numbers of its corners, its cells and its edges.
  struct Cells {
    const Real* columns = nullptr;
    std::array<const Id*, 3> numbers{};
  };

  /// An instruction with its addresses.
  struct Step {
    void (*run)(const Step&, const Cells&) = nullptr;
    V* out = nullptr;
    std::array<const V*, 3> from{};
    Index column = 0, list = 0, offset = 0;
    View view{};
    double value = 0;
    double* total = nullptr;
    Op op = Op::add;
  };

  struct Worker {
    std::vector<Step> steps;
    Buffer<V> registers;
  };

  void run(const Kernel& kernel, const KernelTable<Real>& table, const Addresses& corners,
           Range bundles, Worker& worker, double* sums) const {
    if (worker.registers.size() < kernel.registers * bundle)
      worker.registers = Buffer<V>(kernel.registers * bundle);
    std::array<Id, bundle> own{};
    Cells cells{.numbers = {own.data(), own.data(), own.data()}};
    for (const Instruction& instruction : kernel.once) {
      const Step step = decoded(instruction, worker.registers.data(), sums);
      step.run(step, cells);
    }
    worker.steps.clear();
    for (const Instruction& instruction : table.each)
      worker.steps.push_back(decoded(instruction, worker.registers.data(), sums));
    for (Index b = bundles.begin; b < bundles.end; ++b) {
      std::iota(own.begin(), own.end(), static_cast<Id>(b * bundle));
      cells = {&table.values[table.starts[b]],
               {&corners.numbers[b * corners.width * bundle], own.data(),
                table.edges.numbers.data() + b * table.edges.width * bundle}};
      for (const Step& step : worker.steps) step.run(step, cells);
    }
  }

  template <std::invocable<int> Body>
  MLSGD_INLINE static void for_cells(const Body& body) {
#pragma GCC unroll 16
    for (int k = 0; k < bundle; ++k) body(k);
  }

  template <Op Operation>
  static void arithmetic(const Step& step, const Cells& /*cells*/) {
    compute<bundle>(Operation, step.out, step.from[0], step.from[1], step.from[2]);
  }

  static void one_by_one(const Step& step, const Cells& /*cells*/) {
    for (int k = 0; k < bundle; ++k)
      step.out[k] = lane_by_lane(step.op, step.from[0][k], step.from[1][k], step.from[2][k]);
  }

  static void constant(const Step& step, const Cells& /*cells*/) {
    std::fill_n(step.out, bundle, blocks::all<V>(step.value));
  }

  static void gather(const Step& step, const Cells& cells) {
    const Id* const at = cells.numbers[step.list] + step.offset;
    for_cells([at, out = step.out, from = step.view](int k) {
      out[k] = from.first[at[k] * from.stride];
    });
  }

  static void broadcast(const Step& step, const Cells& cells) {
    for_cells([out = step.out, column = cells.columns + step.column](int k) {
      out[k] = column[k] - V{};
    });
  }

  enum class Target : std::uint8_t { out, array, total };

  template <Target To, bool Adds>
  static void scale(const Step& step, const Cells& cells) {
    const Real* const column = cells.columns + step.column;
    const V *const a = step.from[0], *const b = step.from[1];
    const Id* const at = cells.numbers[step.list] + step.offset;
    V* const out = step.out;
    const View to = step.view;
    std::array<V, 4> sums{};
    for_cells([&](int k) {
      const V value = Adds ? column[k] * a[k] + b[k] : column[k] * a[k];
      if constexpr (To == Target::out) out[k] = value;
      if constexpr (To == Target::array) to.first[at[k] * to.stride] += value;
      if constexpr (To == Target::total) sums[k % 4] += value;
    });
    const V sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
    for (int lane = 0; To == Target::total && lane < lanes; ++lane)
      step.total[lane] += blocks::lane_of(sum, lane);
  }

  template <Target To>
  static auto scaling(const Instruction& instruction) {
    return instruction.from[1] >= 0 ? &scale<To, true> : &scale<To, false>;
  }

  Step decoded(const Instruction& instruction, V* registers, double* sums) const {
    constexpr int first_op = static_cast<int>(Op::add), ops = static_cast<int>(Op::sin) - first_op;
    constexpr auto by_op = []<int... K>(std::integer_sequence<int, K...>) {
      return std::array{&arithmetic<static_cast<Op>(first_op + K)>...};
    }
    (std::make_integer_sequence<int, ops>());
    const auto seat = [&](int number) { return registers + std::max(number, 0) * bundle; };
    const auto [array, part, at] = instruction.access;
    Step step{
        .out = seat(instruction.code == Code::scatter ? 0 : instruction.to),
        .from = {seat(instruction.from[0]), seat(instruction.from[1]), seat(instruction.from[2])},
        .column = Index{instruction.column} * bundle,
        .list = at < address::own    ? 0
                : at == address::own ? 1
                                     : 2,
        .offset = Index{bundle} *
                  (at < address::own ? std::max(at, 0) : std::max(at - address::first_edge, 0)),
        .value = instruction.value,
        .op = instruction.op};
    const bool is_scatter = instruction.code == Code::scatter,
               is_total = is_scatter && array == Array::total;
    if (is_total) step.total = sums + part * lanes;
    if (instruction.code == Code::gather || (is_scatter && !is_total))
      step.view = views_[static_cast<int>(array)][part];
    switch (instruction.code) {
      case Code::constant:
        step.run = &constant;
        break;
      case Code::gather:
        step.run = &gather;
        break;
      case Code::column:
        step.run = &broadcast;
        break;
      case Code::scale:
        step.run = scaling<Target::out>(instruction);
        break;
      case Code::scatter:
        step.run =
            is_total ? scaling<Target::total>(instruction) : scaling<Target::array>(instruction);
        break;
      case Code::compute:
        step.run = step.op < Op::sin ? by_op[static_cast<int>(step.op) - first_op] : &one_by_one;
    }
    return step;
  }

  std::array<std::vector<View>, static_cast<int>(Array::count)> views_;
  std::array<Worker, Addresses::most_runs / 2> workers_;
};

}  // namespace mlsgd::detail::forms
