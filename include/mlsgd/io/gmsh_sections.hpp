#pragma once

#include <map>
#include <mlsgd/io/gmsh_scanner.hpp>
#include <vector>

namespace mlsgd::detail::gmsh {

struct Shape {
  const char* name;
  int dimension;
  bool is_simplex;
  /// Gmsh's type number and the node count, for each order. The corners come first.
  std::array<std::array<int, 2>, 9> types;
};

// clang-format off
inline constexpr std::array<Shape, 8> shapes = {{
    {"points", 0, true, {{{15, 1}}}},
    {"lines", 1, true, {{{1, 2}, {8, 3}, {26, 4}, {27, 5}, {28, 6}}}},
    {"triangles", 2, true, {{{2, 3}, {9, 6}, {20, 9}, {21, 10}, {22, 12}, {23, 15}, {24, 15}, {25, 21}}}},
    {"tetrahedra", 3, true, {{{4, 4}, {11, 10}, {29, 20}, {30, 35}, {31, 56}, {137, 16}, {32, 22}, {33, 28}}}},
    {"quadrilaterals", 2, false, {{{3, 4}, {10, 9}, {16, 8}, {36, 16}, {37, 25}, {38, 36}}}},
    {"hexahedra", 3, false, {{{5, 8}, {12, 27}, {17, 20}, {92, 64}, {93, 125}}}},
    {"prisms", 3, false, {{{6, 6}, {13, 18}, {18, 15}, {90, 40}}}},
    {"pyramids", 3, false, {{{7, 5}, {14, 14}, {19, 13}, {118, 30}}}}}};
// clang-format on

/// What an MSH file says, before it is checked as a mesh. Nothing is allocated on the word of a
/// count: the arrays grow only with what has been read.
class Sections {
 public:
  using Key = std::pair<std::int64_t, std::int64_t>;  ///< A dimension and a tag.
  struct Node {
    std::uint64_t tag;
    Point<3> point;
    std::size_t offset;
  };
  struct Element {
    const Shape* shape;
    std::array<std::uint64_t, 4> corners;
    std::int64_t owner;  ///< The entity in format 4.1, the physical group in 2.2.
    std::size_t offset;
  };

  std::vector<Node> nodes;
  std::vector<Element> elements;

  explicit Sections(Scanner& in) : in_(in) {
    for (std::string_view word = in_.word(); !word.empty(); word = in_.word()) {
      in_.enter("");
      if (word[0] != '$' || is(word.substr(0, 4), "$End")) {
        in_.fail("expected a section of a Gmsh mesh such as {}, found '{}'",
                 version_ == 0 ? "$MeshFormat" : "$Nodes", Scanner::printable(word));
      }
      in_.enter(word);
      const std::string end = "$End" + std::string(word.substr(1));
      if (!read_section(word)) {
        in_.skip_past(end);
      } else if (const std::string_view found = in_.word(); found.empty()) {
        in_.fail("the file ends before {}", end);
      } else if (!is(found, end)) {
        in_.fail("expected {} after as much as the counts say, found '{}'", end,
                 Scanner::printable(found));
      }
    }
    in_.enter("");
    if (version_ == 0) in_.fail("this is no Gmsh mesh: there is no $MeshFormat section");
  }

  /// The names of an element's physical groups. A group without a name goes by its number.
  [[nodiscard]] std::vector<std::string> groups(const Element& element) const {
    std::vector<std::string> found;
    const auto add = [&](std::int64_t tag) {
      const auto name = names_.find({element.shape->dimension, tag});
      found.push_back(name != names_.end() ? name->second : std::to_string(tag));
    };
    if (version_ == 2) {
      if (element.owner != 0) add(element.owner);
    } else if (const auto entity = entities_.find({element.shape->dimension, element.owner});
               entity != entities_.end()) {
      for (const std::int64_t tag : entity->second) add(tag);
    }
    return found;
  }

  [[nodiscard]] const std::map<Key, std::string>& names() const { return names_; }

 private:
  static constexpr std::size_t max_name_bytes = 1024;

  static bool is(std::string_view a, std::string_view b) {
    const auto lower = [](char c) { return c >= 'A' && c <= 'Z' ? c - 'A' + 'a' : c; };
    return std::equal(a.begin(), a.end(), b.begin(), b.end(),
                      [&](char x, char y) { return lower(x) == lower(y); });
  }

  /// False for a section that does not bear on the mesh.
  bool read_section(std::string_view name) {
    const bool has_nodes = is(name, "$Nodes") || is(name, "$ParametricNodes");
    if (is(name, "$NOD")) in_.fail("format 1 is not supported: save as MSH 4.1 or 2.2");
    if (version_ == 0 && (has_nodes || is(name, "$Elements"))) {
      in_.fail("$MeshFormat must come first");
    }
    if (is(name, "$MeshFormat")) {
      read_format();
    } else if (is(name, "$PhysicalNames")) {
      read_names();
    } else if (version_ == 4 && (is(name, "$Entities") || is(name, "$PartitionedEntities"))) {
      read_entities(!is(name, "$Entities"));
    } else if (has_nodes) {
      version_ == 4 ? read_node_blocks() : read_node_list(!is(name, "$Nodes"));
    } else if (is(name, "$Elements")) {
      version_ == 4 ? read_element_blocks() : read_element_list();
    } else {
      return false;
    }
    return true;
  }

  void read_format() {
    const auto version = in_.text<double>("the format's version");
    if (version != 4.1 && !(version >= 2 && version <= 2.2)) {
      in_.fail("format {:.1f} is not supported: save as MSH 4.1 or 2.2", version);
    }
    if (version_ != 0 && (version_ != static_cast<int>(version) || in_.binary())) {
      in_.fail("the format is declared twice");
    }
    version_ = static_cast<int>(version);
    const int kind = in_.text<int>("the file type");
    const int size = in_.text<int>("the data size");
    if (kind != 0 && kind != 1) in_.fail("the file type must be 0 or 1, got {}", kind);
    if (kind == 0) return;
    if (size != 8 && (size != 4 || version_ == 2)) in_.fail("data size {} is not supported", size);
    in_.start_binary(size);
  }

  void read_names() {
    for (auto left = in_.text<std::uint64_t>("the number of names"); left > 0; --left) {
      const int dimension = in_.text<int>("a group's dimension");
      const auto tag = in_.text<std::int64_t>("a group's tag");
      std::string_view name = in_.rest_of_line();
      if (name.starts_with('"')) {
        if (name.size() < 2 || !name.ends_with('"')) in_.fail("a name lacks its closing quote");
        name = name.substr(1, name.size() - 2);
      }
      if (name.size() > max_name_bytes) in_.fail("a name is over {} bytes long", max_name_bytes);
      if (!name.empty()) names_[{dimension, tag}] = name;
    }
  }

  std::vector<std::int64_t> read_tags(const char* what) {
    std::vector<std::int64_t> tags;
    for (auto left = in_.count("a number of tags"); left > 0; --left) {
      // The sign is an orientation.
      tags.push_back(std::abs(std::max(in_.integer(what), -INT64_MAX)));
    }
    return tags;
  }

  void read_entities(bool partitioned) {
    in_.start_data();
    if (partitioned) {
      in_.count("the number of partitions");
      for (auto left = in_.count("the number of ghost entities"); left > 0; --left) {
        for (int k = 0; k < 2; ++k) in_.integer("a ghost entity");
      }
    }
    std::array<std::uint64_t, 4> counts{};
    for (auto& count : counts) count = in_.count("a number of entities");
    for (int dimension = 0; dimension < 4; ++dimension) {
      for (auto left = counts[dimension]; left > 0; --left) {
        const std::int64_t tag = in_.integer("an entity's tag");
        bool is_cut = false;  // A cut between partitions bears the groups of what it cuts.
        if (partitioned) {
          is_cut = in_.integer("a parent's dimension") != dimension;
          in_.integer("a parent's tag");
          read_tags("a partition");
        }
        for (int k = 0; k < (dimension == 0 ? 3 : 6); ++k) in_.real("an entity's extent");
        const std::vector<std::int64_t> groups = read_tags("a physical tag");
        if (!is_cut) entities_[{dimension, tag}] = groups;
        if (dimension > 0) read_tags("a bounding entity");
      }
    }
  }

  Point<3> read_point() {
    Point<3> point{};
    for (double& x : point) {
      x = in_.real("a coordinate");
      if (!std::isfinite(x)) in_.fail("a coordinate is not finite");
    }
    return point;
  }

  std::uint64_t read_node_tag() {
    if (version_ == 4 || !in_.binary()) return in_.count("a node's tag");
    return static_cast<std::uint32_t>(in_.integer("a node's tag"));
  }

  void read_node_list(bool parametric) {
    auto left = in_.text<std::uint64_t>("the number of nodes");
    for (in_.start_data(); left > 0; --left) {
      const std::uint64_t tag = read_node_tag();
      const std::size_t offset = in_.offset();
      nodes.push_back({tag, read_point(), offset});
      if (parametric) {
        const std::int64_t dimension = in_.integer("an entity's dimension");
        in_.integer("an entity's tag");
        for (int k = 0; k < dimension && dimension < 3; ++k) in_.real("a parameter");
      }
      in_.end_record("a node");
    }
  }

  /// Calls `read_block(dimension, entity, kind, count)` for each block of format 4.1.
  template <class ReadBlock>
  void read_blocks(const char* section, const ReadBlock& read_block) {
    in_.start_data();
    auto blocks = in_.count("the number of blocks");
    const std::uint64_t total = in_.count("the total count");
    const std::size_t header = in_.offset();
    for (int k = 0; k < 2; ++k) in_.count("the range of tags");
    std::uint64_t found = 0;
    for (; blocks > 0; --blocks) {
      const std::int64_t dimension = in_.integer("a block's dimension");
      if (dimension < 0 || dimension > 3) in_.fail("a block has dimension {}", dimension);
      const std::int64_t entity = in_.integer("a block's entity");
      const std::int64_t kind = in_.integer("a block's type");
      const std::uint64_t count = in_.count("a block's count");
      read_block(dimension, entity, kind, count);
      found += count;
    }
    if (found == total) return;
    in_.fail_at(header, section, fmt::format("the total is {}, the blocks hold {}", total, found));
  }

  void read_node_blocks() {
    read_blocks("$Nodes", [&](auto dimension, auto, auto parametric, std::uint64_t count) {
      const std::size_t first = nodes.size();
      for (; count > 0; --count) nodes.push_back({read_node_tag(), {}, in_.offset()});
      for (std::size_t i = first; i < nodes.size(); ++i) {
        nodes[i].point = read_point();
        for (int k = 0; k < dimension && parametric != 0; ++k) in_.real("a parameter");
        in_.end_record("a node");
      }
    });
  }

  void read_corners(std::int64_t type, std::int64_t owner, std::size_t offset) {
    for (const Shape& shape : shapes) {
      for (const auto& [number, count] : shape.types) {
        if (number != type || count == 0) continue;
        Element element{&shape, {}, owner, offset};
        for (int k = 0; k < count; ++k) {
          const std::uint64_t tag = read_node_tag();
          if (k < 4) element.corners[k] = tag;
        }
        elements.push_back(element);
        return in_.end_record("an element");
      }
    }
    in_.fail("element type {} is not supported: mesh with triangles or tetrahedra", type);
  }

  void read_element_list() {
    auto left = in_.text<std::int64_t>("the number of elements");
    std::int64_t type = 0, tags = 0, in_block = 0;
    for (in_.start_data(); left > 0; --left, --in_block) {
      if (in_.binary() && in_block == 0) {
        type = in_.integer("an element type");
        in_block = in_.integer("a block's count");
        if (in_block < 1 || in_block > left) in_.fail("a block of {} of {} left", in_block, left);
        tags = in_.integer("a number of tags");
      }
      in_.integer("an element's number");
      const std::size_t offset = in_.offset();
      if (!in_.binary()) {
        type = in_.integer("an element type");
        tags = in_.integer("a number of tags");
      }
      const std::int64_t group = tags > 0 ? in_.integer("a physical tag") : 0;
      for (std::int64_t k = 1; k < tags; ++k) in_.integer("an element's tag");
      read_corners(type, group, offset);
    }
  }

  void read_element_blocks() {
    read_blocks("$Elements", [&](auto, auto entity, auto type, std::uint64_t count) {
      for (; count > 0; --count) {
        in_.count("an element's number");
        read_corners(type, entity, in_.offset());
      }
    });
  }

  Scanner& in_;
  int version_ = 0;
  std::map<Key, std::string> names_;
  std::map<Key, std::vector<std::int64_t>> entities_;
};

}  // namespace mlsgd::detail::gmsh
