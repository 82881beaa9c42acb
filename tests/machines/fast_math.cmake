# Flags that would give wrong results are refused with a remedy, and the remedy is accepted.
function(compile flags)
  separate_arguments(flags)
  execute_process(COMMAND ${COMPILER} -std=c++20 ${flags} -fsyntax-only -I${SOURCES}/include
                          -include mlsgd/simd/math.hpp -x c++ /dev/null
                  RESULT_VARIABLE status ERROR_VARIABLE messages)
  set(status ${status} PARENT_SCOPE)
  set(messages "${messages}" PARENT_SCOPE)
endfunction()

foreach(flags -Ofast -ffast-math -ffinite-math-only -funsafe-math-optimizations
              "-ffast-math -fno-finite-math-only"
              "-fassociative-math -fno-signed-zeros -fno-trapping-math")
  compile("${flags}")
  if(status EQUAL 0 OR NOT messages MATCHES "add -fno-fast-math")
    message(FATAL_ERROR "${flags} is not refused with a remedy:\n${messages}")
  endif()
  compile("${flags} -fno-fast-math")
  if(NOT status EQUAL 0)
    message(FATAL_ERROR "${flags} -fno-fast-math is refused:\n${messages}")
  endif()
endforeach()
