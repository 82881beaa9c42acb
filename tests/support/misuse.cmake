# Compiles SOURCE, which must give one error for each of its "// Expected: " comments, in those words.
list(TRANSFORM INCLUDES PREPEND -I)
separate_arguments(FLAGS)
execute_process(COMMAND ${COMPILER} ${FLAGS} -std=c++20 -fno-fast-math -fsyntax-only -w ${INCLUDES}
                        ${SOURCE}
                ERROR_VARIABLE messages)
file(STRINGS ${SOURCE} comments REGEX "// Expected: ")
foreach(comment IN LISTS comments)
  string(REGEX REPLACE ".*// Expected: " "" expected "${comment}")
  if(NOT messages MATCHES "error:[^\n]*${expected}")
    message(FATAL_ERROR "No message says \"${expected}\":\n${messages}")
  endif()
endforeach()
string(REGEX MATCHALL "error:" errors "${messages}")
list(LENGTH errors count)
list(LENGTH comments due)
if(due EQUAL 0 OR NOT count EQUAL due)
  message(FATAL_ERROR "${count} errors in place of ${due}:\n${messages}")
endif()
