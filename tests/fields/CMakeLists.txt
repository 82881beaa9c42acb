mlsgd_add_tests(fields RANKS 3 5 SOURCES controls.cpp fft.cpp matern.cpp)
