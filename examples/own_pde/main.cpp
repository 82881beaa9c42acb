#include "run.hpp"

int main(int argc, char** argv) { return own_pde::run(argc == 2 ? argv[1] : ""); }
