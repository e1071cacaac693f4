# Under pip this stages acados for the wheel. Run by hand it builds the solvers under build/,
# each with the C tests:  cmake -S . -B build/c && cmake --build build/c && ctest --test-dir build/c
cmake_minimum_required(VERSION 3.20)
project(forestep LANGUAGES NONE)

if(SKBUILD)
  include(cmake/stage_acados.cmake)
else()
  enable_language(C)
  enable_testing()
  add_subdirectory(tests/c)
endif()
