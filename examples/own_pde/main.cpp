#include "run.hpp"

int main(int argc, char** argv) try {
  return own_pde::run(argc == 2 || argc == 3 ? argv[1] : "", argc == 3 ? argv[2] : "");
} catch (const std::exception& error) {
  fmt::print(stderr, "own_pde: {}\n", error.what());
  return 1;
}
