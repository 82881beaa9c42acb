# A library of all that does not depend on a user's types. It is installed as sources, since it must
# be built with the flags of the program that links it, and it is built only for such a program.
# Further arguments name some of its units, in place of all.
function(mlsgd_add_compiled name sources)
  set(units ${ARGN})
  if(NOT units)
    set(units entries varying boxes forms)
  endif()
  list(TRANSFORM units REPLACE .+ ${sources}/\\0.cpp)
  add_library(${name} STATIC EXCLUDE_FROM_ALL ${units})
  target_link_libraries(${name} PUBLIC mlsgd::mlsgd)
  target_compile_definitions(${name} PUBLIC MLSGD_COMPILED)
  set_target_properties(${name} PROPERTIES EXPORT_COMPILE_COMMANDS OFF)
endfunction()
