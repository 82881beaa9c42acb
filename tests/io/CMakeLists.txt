mlsgd_add_tests(io LIBRARIES mlsgd_readers
                SOURCES decimal.cpp files.cpp folder_lock.cpp formula.cpp json.cpp nodal_function.cpp site.cpp)
target_compile_options(test_io PRIVATE -O0)
