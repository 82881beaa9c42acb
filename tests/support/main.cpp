#include "support/world.hpp"

const mlsgd::Team& world() {
  static const mlsgd::Team alone;
  return alone;
}

int main(int argc, char** argv) { return run_catch(argc, argv); }
