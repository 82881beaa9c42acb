#include <sys/resource.h>

#include <csignal>
#include <mlsgd/io/npy.hpp>
#include <mlsgd/io/vtu.hpp>
#include <mlsgd/mesh/box.hpp>
#include <sstream>

#include "support/catch.hpp"

namespace ml = mlsgd;
namespace fs = std::filesystem;

namespace {

struct ScratchFolder {
  fs::path path = fs::temp_directory_path() / fmt::format("mlsgd-io-{}", getpid());
  ScratchFolder() { fs::create_directories(path); }
  ~ScratchFolder() { fs::remove_all(path); }
};

ml::NpyArray npy_from(std::string_view dictionary, const std::string& data) {
  std::istringstream in(fmt::format("\x93NUMPY\x01{0}{1}{0}{2}{3}", '\0',
                                    static_cast<char>(dictionary.size()), dictionary, data));
  return ml::read_npy(in);
}

}  // namespace

TEST_CASE("a file that cannot be finished leaves the earlier one") {
  const ScratchFolder folder;
  const fs::path path = folder.path / "control.npy";
  ml::write_npy(path, {2}, ml::Vector::Constant(2, 7));

  rlimit before{};
  getrlimit(RLIMIT_FSIZE, &before);
  const rlimit small{4096, before.rlim_max};
  const auto handler = std::signal(SIGXFSZ, SIG_IGN);
  setrlimit(RLIMIT_FSIZE, &small);
  std::string message;
  try {
    ml::write_npy(path, {1000}, ml::Vector::Zero(1000));
  } catch (const ml::WriteFailed& error) {
    message = error.what();
  }
  setrlimit(RLIMIT_FSIZE, &before);
  std::signal(SIGXFSZ, handler);

  CHECK_THAT(message, mentions("control.npy"));
  CHECK(ml::read_npy(path).values == ml::Vector::Constant(2, 7));
  CHECK(std::distance(fs::directory_iterator(folder.path), {}) == 1);
}

TEST_CASE("an array comes back as it was written") {
  const ScratchFolder folder;
  const ml::Shape shape = GENERATE(ml::Shape{20000}, ml::Shape{40, 500}, ml::Shape{2, 100, 100});
  const ml::Vector values = ml::Vector::LinSpaced(20000, -1e300, 1);
  ml::write_npy(folder.path / "a.npy", shape, values);
  const ml::NpyArray read = ml::read_npy(folder.path / "a.npy");
  CHECK(read.shape == shape);
  CHECK(read.values == values);
  CHECK(fs::file_size(folder.path / "a.npy") % 64 == 0);
  CHECK_THROWS_AS(ml::read_npy(folder.path / "a.npy", 19999), ml::MemoryExceeded);
}

TEST_CASE("other types and orders are read as doubles in C order") {
  using namespace std::string_literals;
  const ml::NpyArray columns =
      npy_from("{'descr': '|i1', 'fortran_order': True, 'shape': (2, 3)}", "\1\4\2\5\3\xFA");
  CHECK(columns.values == (ml::Vector(6) << 1, 2, 3, 4, 5, -6).finished());
  CHECK(npy_from("{'descr': '>f4', 'fortran_order': False, 'shape': (1,)}", "\x3F\xC0\0\0"s)
            .values[0] == 1.5);
  CHECK(npy_from("{'descr': '<f2', 'fortran_order': False, 'shape': ()}", "\0\xC1"s).values[0] ==
        -2.5);
}

TEST_CASE("a damaged array is refused before anything is allocated") {
  const auto with = [](std::string_view type, std::string_view shape) {
    return npy_from(
        fmt::format("{{'descr': '{}', 'fortran_order': False, 'shape': {}}}", type, shape),
        "12345678");
  };
  CHECK_THROWS_WITH(with("<f8", "(2000000000,)"), mentions("has 8 bytes of data"));
  CHECK_THROWS_WITH(with("<f8", "(4294967296, 4294967296)"), mentions("limit"));
  CHECK_THROWS_WITH(with("<f8", "(-1,)"), mentions("shape"));
  CHECK_THROWS_WITH(with("<c8", "(1,)"), mentions("not real numbers"));
  CHECK_THROWS_WITH(with("|O", "(1,)"), mentions("not real numbers"));
}

TEST_CASE("an array's name stays text in a .vtu file") {
  const ScratchFolder folder;
  const ml::Box<1> line({.cells = 1});
  const ml::Vector values = ml::Vector::Ones(2);
  ml::write_vtu(folder.path / "a.vtu", line, 0, {{"a<\"b", values}});
  const std::string text = ml::detail::read_file(folder.path / "a.vtu", 4096);
  // Sixteen bytes follow, and each of the two doubles is 1.
  CHECK_THAT(text,
             mentions(R"(Name="a&#60;&#34;b" format="binary">EAAAAAAAAAAAAAAAAADwPwAAAAAAAPA/<)"));
  CHECK_THROWS_AS(ml::write_vtu(folder.path / "b.vtu", line, 1, {{"u", values}}), ml::InvalidInput);
  CHECK_FALSE(fs::exists(folder.path / "b.vtu"));
}
