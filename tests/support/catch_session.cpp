#define CATCH_CONFIG_RUNNER
#define CATCH_CONFIG_NO_POSIX_SIGNALS
#include "support/catch.hpp"

int run_catch(int argc, char** argv) {
  Catch::Session session;
#if CATCH_VERSION_MAJOR < 3
  session.configData().warnings = Catch::WarnAbout::NoTests;
#else
  // By default each rank would shuffle the cases in its own way, and wait for the others for ever.
  session.configData().runOrder = Catch::TestRunOrder::Declared;
#endif
  return session.run(argc, argv);
}
