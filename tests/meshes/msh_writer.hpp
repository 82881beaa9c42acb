#pragma once

#include <bit>
#include <mlsgd/mesh/mesh_input.hpp>

/// Writes a MeshInput in each of Gmsh's formats. Node i gets the tag `tag_step` (i + 1), and the
/// nodes are written last first.
struct MshWriter {
  bool version_4 = true;
  bool binary = false;
  bool big_endian = false;
  bool second_order = false;  ///< With node 0 in the place of each midpoint.
  bool parametric = false;
  mlsgd::Index tag_step = 1;
  std::string out{};

  template <int Dim>
  std::string write(const mlsgd::MeshInput<Dim>& mesh) {
    out = fmt::format("$MeshFormat\n{} {:d} 8\n", version_4 ? "4.1" : "2.2", binary);
    if (binary) integers({1});
    close("MeshFormat");
    out += fmt::format("$PhysicalNames\n{}\n", mesh.facets.size());
    int group = 0;
    for (const auto& part : mesh.facets)
      out += fmt::format("{} {} \"{}\"\n", Dim - 1, ++group, part.first);
    out += "$EndPhysicalNames\n";
    if (version_4) write_entities(Dim, group);
    write_nodes(mesh);
    mlsgd::Index total = std::ssize(mesh.cells);
    for (const auto& part : mesh.facets) total += std::ssize(part.second);
    open("Elements", group + 1, total);
    group = 0;
    for (const auto& part : mesh.facets) write_block(part.second, ++group);
    write_block(mesh.cells, 1);
    close("Elements");
    return out;
  }

 private:
  template <class T>
  void put(T value) {
    auto bytes = std::bit_cast<std::array<char, sizeof(T)>>(value);
    if (big_endian) std::reverse(bytes.begin(), bytes.end());
    out += binary ? std::string(bytes.begin(), bytes.end()) : fmt::format("{} ", value);
  }
  void integers(std::initializer_list<mlsgd::Index> values) {
    for (const auto value : values) put(static_cast<std::int32_t>(value));
  }
  void counts(std::initializer_list<mlsgd::Index> values) {
    for (const auto value : values) version_4 ? put(value) : integers({value});
  }
  void end_line() { out += binary ? "" : "\n"; }

  void open(const std::string& section, mlsgd::Index blocks, mlsgd::Index total) {
    out += "$" + section + "\n" + (version_4 ? "" : std::to_string(total) + "\n");
    if (!version_4) return;
    counts({blocks, total, 1, total * tag_step});
    end_line();
  }
  void close(const std::string& section) { out += (binary ? "\n$End" : "$End") + section + "\n"; }

  void write_entities(int dimension, int parts) {
    out += "$Entities\n";
    counts({0, dimension == 2 ? parts : 0, dimension == 2 ? 1 : parts, dimension - 2});
    for (int entity = 0; entity <= parts; ++entity) {
      end_line();
      const int tag = entity < parts ? entity + 1 : 1;
      integers({tag});
      for (int k = 0; k < 6; ++k) put(0.0);
      counts({1});
      integers({tag});
      counts({0});
    }
    end_line();
    close("Entities");
  }

  template <int Dim>
  void write_nodes(const mlsgd::MeshInput<Dim>& mesh) {
    const mlsgd::Index nodes = std::ssize(mesh.points);
    open("Nodes", 1, nodes);
    if (version_4) {
      integers({2, 1, parametric ? 1 : 0});
      counts({nodes});
      for (mlsgd::Index i = nodes; i > 0; --i) end_line(), counts({tag_step * i});
      end_line();
    }
    for (mlsgd::Index i = nodes; i > 0; --i) {
      if (!version_4) counts({tag_step * i});
      for (int k = 0; k < (version_4 && parametric ? 5 : 3); ++k)
        put(k < Dim ? mesh.points[i - 1][k] : 0.5);
      end_line();
    }
    close("Nodes");
  }

  template <std::size_t Count>
  void write_block(const std::vector<std::array<mlsgd::Index, Count>>& elements, int group) {
    const int type = (second_order ? std::array{8, 9, 11} : std::array{1, 2, 4})[Count - 2];
    if (version_4) {
      integers({Count - 1, group, type});
      counts({std::ssize(elements)});
      end_line();
    } else if (binary) {
      integers({type, std::ssize(elements), 2});
    }
    for (const auto& element : elements) {
      counts({1});
      if (!version_4 && !binary) integers({type, 2});
      if (!version_4) integers({group, 9});
      for (const auto node : element) counts({tag_step * (node + 1)});
      for (std::size_t k = 0; second_order && k < Count * (Count - 1) / 2; ++k) counts({tag_step});
      end_line();
    }
  }
};
