#include <mlsgd/io/decode_text.hpp>
#include <mlsgd/io/gmsh.hpp>

#include "meshes/msh_writer.hpp"
#include "meshes/shapes.hpp"
#include "support/catch.hpp"

using namespace mlsgd;

namespace {

/// Two triangles, once in each of two groups; a named side, a numbered one and a point.
const std::string two_triangles = R"($MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "côté sud"
2 1 "domain"
$EndPhysicalNames
$Nodes
5
10 0 0 0
20 2.5 0 0
30 2.5 1 0
40 0 1 0
50 9 9 9
$EndNodes
$Elements
7
1 15 2 4 1 50
2 1 2 1 1 10 20
3 1 2 7 2 20 30
4 2 2 1 1 10 20 30
5 2 2 1 1 10 40 30
6 2 2 2 1 10 20 30
7 2 2 2 1 10 40 30
$EndElements
)";

std::string replaced(std::string text, const std::string& from, const std::string& to) {
  REQUIRE(text.find(from) != std::string::npos);
  for (auto at = text.find(from); at != std::string::npos; at = text.find(from, at + to.size())) {
    text.replace(at, from.size(), to);
  }
  return text;
}

template <int Dim>
void check_formats(const MeshInput<Dim>& input) {
  const Mesh<Dim> expected(input);
  for (int choice = 0; choice < 64; ++choice) {
    CAPTURE(choice);
    const auto has = [&](int bit) { return (choice >> bit & 1) != 0; };
    MshWriter writer{has(0), has(1), has(2), has(3), has(4), has(5) ? 1000 : 1};
    const auto mesh = std::get<Mesh<Dim>>(parse_gmsh(writer.write(input)));
    REQUIRE(mesh.tables(0).points == expected.tables(0).points);
    REQUIRE(mesh.tables(0).cells == expected.tables(0).cells);
    REQUIRE(mesh.boundary_names() == expected.boundary_names());
    REQUIRE(mesh.facets(0, "top") == expected.facets(0, "top"));
  }
}

}  // namespace

TEST_CASE("every form of a Gmsh file gives the mesh that was written") {
  check_formats(shapes::rough_box<2>({.cells = 3}));
  check_formats(shapes::rough_box<3>({.cells = 2}, 0.1));
}

TEST_CASE("Gmsh files are read as editors save them") {
  std::string utf16 = "\xFF\xFE";
  const std::string latin = replaced(two_triangles, "côté", "c\xF4t\xE9");
  for (const char c : latin) utf16 += {c, '\0'};
  for (const std::string& text :
       {two_triangles, "\xEF\xBB\xBF" + two_triangles, latin, utf16,
        replaced(two_triangles, "\n", "\r\n"), replaced(two_triangles, "\n", "\r"),
        replaced(two_triangles, "\n", " \t\n\n"), replaced(two_triangles, "2.5", "+0.25E+01"),
        "$Comments\n$Nodes are below\n$EndComments\n" + two_triangles}) {
    CAPTURE(text);
    const auto mesh = std::get<Mesh<2>>(
        parse_gmsh(text, "mesh", text == latin || text == utf16 ? decode_text : TextDecoder()));
    CHECK(mesh.nodes(0) == 4);
    CHECK(mesh.cells(0) == 2);
    CHECK(mesh.measure() == 2.5);
    CHECK(mesh.boundary_names() == std::vector<std::string>{"7", "côté sud"});
  }
}

TEST_CASE("a faulty Gmsh file is refused with the line and the cause") {
  const auto refused = [](const std::string& from, const std::string& to,
                          const std::string& cause) {
    CHECK_THROWS_WITH(parse_gmsh(replaced(two_triangles, from, to), "a.msh"),
                      mentions("a.msh, " + cause));
  };
  refused("2.2 0", "4 0", "line 2, in $MeshFormat: format 4.0");
  refused("$MeshFormat", "Point(1)", "line 1: expected a section");
  refused("2.5", "2,5", "line 12, in $Nodes: expected a coordinate, found '2,5' (write a decimal");
  refused("40 0 1", "40 nan 1", "line 14, in $Nodes: a coordinate is not finite");
  refused("50 9", "20 9", "line 15, in $Nodes: node 20 appears twice");
  refused("\n5\n", "\n100000000000000\n", "line 16, in $Nodes: expected a node's tag");
  refused("\n5\n", "\n4\n", "line 15, in $Nodes: expected $EndNodes");
  refused("10 40 30", "10 41 30", "line 23, in $Elements: an element has node 41");
  refused("10 40 30", "10 40", "line 24, in $Elements: an element has too many or too few");
  refused("10 40 30", "10 40 10", "line 23, in $Elements: the cell at");
  refused("40 0 1 0", "40 0 1 1", "line 25, in $Elements: the cells form a surface in space");
  refused("7 2 2 2 1 10", "7 3 2 2 1 10 20", "line 25, in $Elements: a quadrilateral is twisted");
  refused("7 2 2 2 1", "7 99 2 2 1", "line 25, in $Elements: element type 99");
  const std::string blocks = MshWriter{}.write(shapes::rough_box<2>({.cells = 1}));
  CHECK_THROWS_WITH(parse_gmsh(replaced(blocks, "$Nodes\n1 4", "$Nodes\n1 100000000000000")),
                    mentions("in $Nodes: the total is 100000000000000, the blocks hold 4"));
  CHECK_THROWS_WITH(read_gmsh<2>("no such file.msh"), mentions("no such file.msh: cannot be read"));
}

TEST_CASE("a Gmsh file that is cut short anywhere is refused with the place") {
  for (int choice = 0; choice < 4; ++choice) {
    const bool binary = choice >= 2;
    const std::string whole =
        MshWriter{choice % 2 == 0, binary}.write(shapes::rough_box<2>({.cells = 1}));
    for (std::size_t size = 20; size + 1 < whole.size(); ++size) {
      REQUIRE_THROWS_WITH(parse_gmsh(whole.substr(0, size)),
                          mentions(binary ? ", byte " : ", line "));
    }
  }
}
