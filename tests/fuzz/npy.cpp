// Any bytes give an array that fills its shape, and then data on a box and on a mesh, or
// InvalidInput. So they give an ensemble.

#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>
#include <mlsgd/io/npy_stack.hpp>
#include <mlsgd/mesh/mesh.hpp>
#include <sstream>

static void read_as_stack(const std::uint8_t* data, std::size_t size) try {
  static const int file = memfd_create("stack", 0);
  if (ftruncate(file, 0) != 0 || pwrite(file, data, size, 0) < 0) std::abort();
  const mlsgd::Box<2> box({.cells = {2, 1}});
  const mlsgd::FieldStack stack =
      mlsgd::npy_stack(box, fmt::format("/proc/self/fd/{}", file)).stack;
  if (std::ssize(stack.read(stack.members - 1)) != stack.layout.size(box)) std::abort();
} catch (const mlsgd::InvalidInput&) {
  // A refusal is a right answer.
}

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  read_as_stack(data, size);
  std::istringstream in(std::string(reinterpret_cast<const char*>(data), size));
  try {
    const mlsgd::NpyArray array = mlsgd::read_npy(in);
    mlsgd::Index count = 1;
    for (const mlsgd::Index extent : array.shape) count *= extent;
    if (count != array.values.size() || count > static_cast<mlsgd::Index>(size)) std::abort();
    static const mlsgd::Mesh<2> mesh({{{0, 0}, {1, 0}, {1, 1}, {0, 1}}, {{0, 1, 2}, {0, 2, 3}}});
    const auto order = static_cast<mlsgd::ArrayOrder>(data[size - 1] / 2 % 3);
    const auto read = [&](const auto& domain) {
      mlsgd::array_data(domain, array, {order}).function({0.3, 0.6});
    };
    data[size - 1] % 2 == 0 ? read(mesh) : read(mlsgd::Box<2>({.cells = {2, 1}}));
  } catch (const mlsgd::InvalidInput&) {
    // A refusal is a right answer.
  }
  return 0;
}
