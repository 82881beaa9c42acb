# What <mlsgd/io/json.hpp> and <mlsgd/io/formula.hpp> need, for the program and the tests.
find_package(nlohmann_json 3.11 REQUIRED)
find_path(MUPARSER_INCLUDE_DIR muParser.h REQUIRED)
find_library(MUPARSER_LIBRARY muparser REQUIRED)
# For the program's Sobol points.
find_path(MLSGD_BOOST_INCLUDE boost/random/sobol.hpp)

add_library(mlsgd_readers INTERFACE)
target_include_directories(mlsgd_readers SYSTEM INTERFACE ${MUPARSER_INCLUDE_DIR})
if(MLSGD_BOOST_INCLUDE)
  target_include_directories(mlsgd_readers SYSTEM INTERFACE ${MLSGD_BOOST_INCLUDE})
endif()
target_link_libraries(mlsgd_readers INTERFACE nlohmann_json::nlohmann_json ${MUPARSER_LIBRARY})
