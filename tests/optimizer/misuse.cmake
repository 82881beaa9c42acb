# Checks the compiler's messages for misuse.cpp.
list(TRANSFORM INCLUDES PREPEND -I)
separate_arguments(FLAGS)
execute_process(COMMAND ${COMPILER} ${FLAGS} -std=c++20 -fno-fast-math -fsyntax-only -w ${INCLUDES}
                        ${CMAKE_CURRENT_LIST_DIR}/misuse.cpp
                ERROR_VARIABLE messages)
foreach(expected "a Sampler needs `draw" "a PDESolver needs `void gradient" "a StepRule needs"
                 "a GradientEstimator needs" "a PDESolver shows its state")
  if(NOT messages MATCHES "${expected}")
    message(FATAL_ERROR "No message says \"${expected}\":\n${messages}")
  endif()
endforeach()
string(REGEX MATCHALL "error:" errors "${messages}")
list(LENGTH errors count)
if(NOT count EQUAL 5)
  message(FATAL_ERROR "${count} errors in place of 5:\n${messages}")
endif()
