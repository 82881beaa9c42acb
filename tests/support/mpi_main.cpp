#include <mlsgd/parallel/mpi.hpp>

#include "support/world.hpp"

namespace {
const mlsgd::Team* ranks = nullptr;
}

const mlsgd::Team& world() { return *ranks; }

int main(int argc, char** argv) {
  const mlsgd::MpiSession session;
  ranks = &session.world();
  return run_catch(argc, argv);
}
