// Runs a method, and prints the peak of resident bytes.
// Beside the words of setting.hpp:
//
//     method=auto|mlsgd level=0 memory=BYTES threads=1

#include <mlsgd/parallel/machine.hpp>

#include "setting.hpp"

namespace speed {
namespace {

template <ml::MeshHierarchy M>
void measure_peak(const M& mesh, const Setting& setting) {
  const int level = setting.count("level", 0);
  const ml::Multilevel estimator(
      problem_on(mesh, setting),
      {.threads = setting.count("threads", 1), .memory = setting.number("memory", 0)});
  // Work for some dozens of samples on the finest level.
  const double work = 200 * static_cast<double>(mesh.nodes(level));
  if (setting.text("method") == "auto") {
    ml::minimize(estimator, {.budget = {.work = work}, .refinements = level});
  } else {
    ml::mlsgd(estimator, {.budget = {.steps = 2}, .refinements = level});
  }
  fmt::print("{}\n", ml::detail::peak_memory());
}

}  // namespace
}  // namespace speed

int main(int count, char** arguments) try {
  const speed::Setting setting(count, arguments);
  speed::on_domain(setting, [&](const auto& mesh) { speed::measure_peak(mesh, setting); });
} catch (const std::exception& error) {
  fmt::print(stderr, "{}\n", error.what());
  return 1;
}
