mlsgd_add_tests(io LIBRARIES mlsgd::readers
                SOURCES files.cpp folder_lock.cpp formula.cpp json.cpp nodal_function.cpp rasters.cpp site.cpp
                tables.cpp)
target_compile_options(test_io PRIVATE -O0)
