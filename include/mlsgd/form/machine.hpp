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
    if (registers_.size() < (kernel.registers + 1) * bundle)
      registers_ = Buffer<V>((kernel.registers + 1) * bundle);
    const std::array<Id, bundle> nowhere{};
    for (const Instruction& step : kernel.once) execute(step, nullptr, nowhere.data());
    std::array<Id, bundle> own{};
    for (Index b = 0, bundles = corners.bundles(); b < bundles; ++b) {
      const Real* const columns = &table.values[table.starts[b]];
      const Id* const nodes = &corners.numbers[b * corners.width * bundle];
      const Id* const edges = table.edges.numbers.data() + b * table.edges.width * bundle;
      for (const Instruction& step : table.each) {
        const int at = step.access.address;
        if (at == address::own) std::iota(own.begin(), own.end(), static_cast<Id>(b * bundle));
        execute(step, columns,
                at > address::own    ? edges + (at - address::first_edge) * bundle
                : at == address::own ? own.data()
                                     : nodes + std::max(at, 0) * bundle);
      }
    }
  }

 private:
  struct View {
    V* first = nullptr;
    Index stride = 0;
  };

  template <std::invocable<int> Body>
  MLSGD_INLINE static void for_cells(const Body& body) {
#pragma GCC unroll 8
    for (int k = 0; k < bundle; ++k) body(k);
  }

  MLSGD_INLINE void execute(const Instruction& step, const Real* columns, const Id* at) {
    // Register -1 stands for a missing argument.
    V* const first = registers_.data() + bundle;
    V* const out = first + step.to * bundle * (step.code != Code::scatter);
    const V *const a = first + step.from[0] * bundle, *const b = first + step.from[1] * bundle;
    if (step.code == Code::compute)
      return compute<bundle>(step.op, out, a, b, first + step.from[2] * bundle);
    if (step.code == Code::constant)
      return for_cells([&](int k) { out[k] = blocks::all<V>(step.value); });
    if (step.code == Code::gather) {
      const View from = view_of(step.access);
      return for_cells([&](int k) { out[k] = from.first[at[k] * from.stride]; });
    }
    const Real* const column = columns + step.column * bundle;
    if (step.code == Code::column) return for_cells([&](int k) { out[k] = column[k] - V{}; });
    const auto with_values = [&](const auto& use) {
      if (step.from[1] < 0) return for_cells([&](int k) { use(k, column[k] * a[k]); });
      for_cells([&](int k) { use(k, column[k] * a[k] + b[k]); });
    };
    if (step.code == Code::scale) return with_values([&](int k, V value) { out[k] = value; });
    if (step.access.array != Array::total) {
      const View to = view_of(step.access);
      return with_values([&](int k, V value) { to.first[at[k] * to.stride] += value; });
    }
    std::array<V, 2> sums{};
    with_values([&](int k, V value) { sums[k % 2] += value; });
    const V sum = sums[0] + sums[1];
    for (int lane = 0; lane < lanes; ++lane)
      totals[step.access.part * lanes + lane] += blocks::lane_of(sum, lane);
  }

  [[nodiscard]] View view_of(const Access& access) const {
    return views_[static_cast<int>(access.array)][access.part];
  }

  std::array<std::vector<View>, static_cast<int>(Array::count)> views_;
  Buffer<V> registers_;
};

}  // namespace mlsgd::detail::forms
