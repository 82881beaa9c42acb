// Any bytes give a sound mesh or InvalidInput.

#include <cstdlib>
#include <mlsgd/io/gmsh.hpp>

namespace {

template <int Dim>
void check_refinement(const mlsgd::Mesh<Dim>& mesh) {
  const auto& fine = mesh.tables(1);
  if (fine.graph.nodes() != mesh.nodes(1) || fine.graph.edges() != mesh.edges(1)) std::abort();
  if (!(mesh.measure() > 0 && std::isfinite(mesh.measure()))) std::abort();
  for (const std::string& name : mesh.boundary_names()) {
    if (mesh.facets(1, name).size() != mesh.facets(0, name).size() << (Dim - 1)) std::abort();
  }
  for (const std::string& name : mesh.group_names()) {
    if (mesh.group(name).back() >= mesh.cells(0)) std::abort();
  }
  for (const mlsgd::detail::FileOrder* order : {&mesh.node_order(), &mesh.cell_order()}) {
    if (*std::max_element(order->positions.begin(), order->positions.end()) >= order->count)
      std::abort();
  }
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  try {
    std::visit([](const auto& mesh) { check_refinement(mesh); },
               mlsgd::parse_gmsh({reinterpret_cast<const char*>(data), size}));
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
  return 0;
}
