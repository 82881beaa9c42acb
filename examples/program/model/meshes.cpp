#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/io/decode_text.hpp>
#include <mlsgd/io/gmsh.hpp>

#include "model/model_on.hpp"

namespace mlsgd::program {

std::unique_ptr<const Model> make_mesh_model(const Settings& settings, double memory) {
  return std::visit(
      [&](const auto& mesh) { return model_on(mesh, settings, memory); },
      about("domain.mesh", [&] { return read_gmsh(settings.domain.mesh, decode_text); }));
}

}  // namespace mlsgd::program
