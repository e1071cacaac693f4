# A user's firmware with two controllers. Its names and habits are those most likely to clash.
cmake_minimum_required(VERSION 3.16)
project(firmware LANGUAGES C)
set(CMAKE_UNITY_BUILD ON)
set(solver mine)
add_compile_options(-ffast-math)
include_directories(include)

add_subdirectory("${FIRST}" first EXCLUDE_FROM_ALL)
add_subdirectory("${SECOND}" second EXCLUDE_FROM_ALL)
if(NOT solver STREQUAL mine OR NOT PROJECT_NAME STREQUAL firmware OR CMAKE_BUILD_TYPE)
  message(FATAL_ERROR "An export has changed a variable")
endif()

add_custom_target(selftest)
add_executable(example main.c)
set_target_properties(example PROPERTIES UNITY_BUILD OFF)
target_link_libraries(example PRIVATE gauged_solver pendulum_solver)
target_link_options(example PRIVATE --oslib=semihost --crt0=semihost -Tpicolibc.ld
  LINKER:--defsym=__flash=0,--defsym=__flash_size=1M,--defsym=__ram_size=128K)
install(TARGETS example)
