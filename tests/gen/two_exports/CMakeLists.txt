# A user's project with two controllers: one installed, one as a subdirectory.
cmake_minimum_required(VERSION 3.16)
project(both LANGUAGES C CXX)
find_package(Threads REQUIRED)
find_package(cooled_cstr_solver REQUIRED)
add_subdirectory("${ECONOMOU}" economou)
add_executable(both both.cpp)
target_compile_options(both PRIVATE -Wall -Wextra -Werror)
target_link_libraries(both PRIVATE cooled_cstr_solver economou_cstr_solver Threads::Threads)
