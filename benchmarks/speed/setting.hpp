#pragma once

// The paper's problem on the domain that a command line names. It uses only released names, so that
// tables.py can build it against an older commit too.
//
//     cells=16x16 [depth=1] [as_mesh=1]    a box, 1 by depth, or a mesh of its triangles
//     gmsh=FILE                            a mesh of the unit square or cube
//     flow=0|1                             values at both ends, and no flow elsewhere
//     waves=1                              of the target along the last axis

#include <mlsgd/fields/mesh_matern.hpp>
#include <mlsgd/io/gmsh.hpp>
#include <mlsgd/mlsgd.hpp>
#include <mlsgd/pde/mesh_diffusion.hpp>
#include <sstream>

#include "../paper_target.hpp"

namespace speed {

namespace ml = mlsgd;

/// Words of the form key=value.
class Setting {
 public:
  Setting(int count, char** arguments) {
    for (const std::string word : std::span(arguments + 1, count - 1))
      values_[word.substr(0, word.find('='))] = word.substr(word.find('=') + 1);
  }

  [[nodiscard]] std::string text(const std::string& key) const {
    return values_.contains(key) ? values_.at(key) : "";
  }
  [[nodiscard]] double number(const std::string& key, double otherwise) const {
    return values_.contains(key) ? std::stod(values_.at(key)) : otherwise;
  }
  [[nodiscard]] int count(const std::string& key, int otherwise) const {
    return static_cast<int>(number(key, otherwise));
  }

 private:
  std::map<std::string, std::string> values_;
};

template <int Dim>
ml::Function<Dim> target_of(const Setting& setting) {
  return [period = setting.number("depth", 1) / setting.number("waves", 1)](ml::Point<Dim> x) {
    x.back() /= period;
    return paper_target<Dim>(x);
  };
}

/// The correlation length is a tenth of each side.
template <ml::MeshHierarchy M>
auto problem_on(const M& mesh, const Setting& setting, const ml::SolverOptions& solver = {}) {
  constexpr int dim = M::dimension;
  ml::DiffusionOptions<dim> options{.target = target_of<dim>(setting)};
  if (!setting.text("flow").empty()) {
    options.boundary = {{"default", {ml::Condition::flux}},
                        {"left", {ml::Condition::value, setting.number("flow", 0)}},
                        {"right", {}}};
  }
  ml::PerAxis<double, dim> length = 0.1;
  length.back() *= setting.number("depth", 1);
  const ml::Distributed controls(mesh);
  return ml::Problem(controls, ml::matern(mesh, {.variance = 1.5, .length = length}),
                     ml::lognormal_diffusion(controls, options, solver), {.cost = 1e-8});
}

inline ml::Mesh<2> triangles_of(const ml::Box<2>& box) {
  ml::MeshInput<2> input;
  for (ml::Index node = 0; node < box.nodes(0); ++node) input.points.push_back(box.point(0, node));
  for (ml::Index cell = 0; cell < box.simplices(0); ++cell)
    input.cells.push_back(box.simplex(0, cell));
  for (const std::string& name : box.boundary_names()) input.facets[name] = box.facets(0, name);
  return ml::Mesh<2>(input);
}

template <class Work>
requires std::invocable<Work, ml::Box<2>>
void on_domain(const Setting& setting, const Work& work) {
  if (!setting.text("gmsh").empty()) return std::visit(work, ml::read_gmsh(setting.text("gmsh")));
  std::vector<ml::Index> cells;
  std::istringstream counts(setting.text("cells"));
  for (std::string count; std::getline(counts, count, 'x');) cells.push_back(std::stoi(count));
  if (cells.size() == 3) return work(ml::Box<3>({.cells = {cells[0], cells[1], cells[2]}}));
  if (cells.size() != 2) throw std::invalid_argument("give cells=NxN, cells=NxNxN or gmsh=FILE");
  const ml::Box<2> box({.upper = {1.0, setting.number("depth", 1)}, .cells = {cells[0], cells[1]}});
  setting.count("as_mesh", 0) != 0 ? work(triangles_of(box)) : work(box);
}

}  // namespace speed
