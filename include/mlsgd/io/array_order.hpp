#pragma once

#include <cstdint>

namespace mlsgd {

/// In which order an array lists the nodes or cells of a Mesh: that of its `.vtu` files, or that of
/// the file that it was read from.
enum class ArrayOrder : std::uint8_t { unstated, vtu, msh };

}  // namespace mlsgd
