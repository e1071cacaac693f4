# The C tests, under AddressSanitizer and UndefinedBehaviorSanitizer.
set(FORESTEP_SOLVERS "${PROJECT_SOURCE_DIR}/build" CACHE PATH "Where the generated solvers are")

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import forestep._acados as a; print(a.__path__[0], end='')"
  OUTPUT_VARIABLE bundled RESULT_VARIABLE failed ERROR_QUIET)
if(failed)
  message(FATAL_ERROR "${Python_EXECUTABLE} has no forestep. Activate the environment that has.")
endif()

set(CMAKE_C_STANDARD 99)
set(CMAKE_C_EXTENSIONS OFF)
set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
add_compile_options(-O0 -g1 -Wall -Wextra -Wpedantic -Wvla -Walloca -Werror ${sanitizers})
add_compile_options($<$<C_COMPILER_ID:GNU>:-fcallgraph-info=su>)
add_link_options(${sanitizers})
# The same checks in well under half the compiler's time: small functions are instrumented once, not
# at each use, and undefined behaviour traps. AddressSanitizer then prints where.
add_compile_options(-Dalways_inline=unused -fsanitize-undefined-trap-on-error)
include_directories(SYSTEM "${bundled}/include" "${bundled}/include/blasfeo/include"
                    "${bundled}/include/hpipm/include")
link_directories("${bundled}/lib")
link_libraries(fs022_acados fs022_hpipm fs022_blasfeo m)

foreach(hpipm 0 1)
  add_library(qp_${hpipm} OBJECT qp/solver.c)
  target_compile_definitions(qp_${hpipm} PRIVATE FS_HPIPM=${hpipm})
  target_include_directories(qp_${hpipm} PRIVATE qp "${PROJECT_SOURCE_DIR}/runtime/c")
endforeach()
# One of the two runs on vectors, so the kernels and lanes are compared with the scalar code too.
file(STRINGS /proc/cpuinfo has_vectors REGEX "^flags.* fma .* avx2" LIMIT_COUNT 1)
if(has_vectors)
  target_compile_options(qp_1 PRIVATE -mavx2 -mfma)
endif()
add_executable(test_qp qp/test_qp.c $<TARGET_OBJECTS:qp_0> $<TARGET_OBJECTS:qp_1>)
add_test(NAME qp COMMAND test_qp)

add_executable(test_updates qp/test_updates.c)
target_include_directories(test_updates PRIVATE "${PROJECT_SOURCE_DIR}/runtime/c")
target_compile_options(test_updates PRIVATE -Og)
add_test(NAME updates COMMAND test_updates)

add_executable(test_single_filter test_single_filter.c)
target_include_directories(test_single_filter PRIVATE "${PROJECT_SOURCE_DIR}/runtime/c")
add_test(NAME single_filter COMMAND test_single_filter)

file(GLOB manifests "${FORESTEP_SOLVERS}/*/solver.json")
foreach(manifest IN LISTS manifests)
  get_filename_component(folder "${manifest}" DIRECTORY)
  get_filename_component(name "${folder}" NAME)
  string(MAKE_C_IDENTIFIER "test_${name}" test)
  file(GLOB_RECURSE generated "${folder}/src/acados/*.c")
  set_source_files_properties(${generated} PROPERTIES COMPILE_OPTIONS -w)
  if(name MATCHES "^path_example")
    add_executable(${test} test_path_example.c)
  elseif(EXISTS "${folder}/src/estimator.c")
    add_executable(${test} test_estimator.c "${folder}/src/forestep.c" "${folder}/src/estimator.c"
                   ${generated})
  else()
    add_executable(${test} test_solver.c ${generated})
  endif()
  target_include_directories(${test} PRIVATE "${folder}/src" "${folder}/include")
  target_include_directories(${test} SYSTEM PRIVATE "${folder}/src/acados")
  file(READ "${manifest}" text)
  string(JSON vectors GET "${text}" avx2)
  if(vectors AND NOT name MATCHES "scalar")
    target_compile_options(${test} PRIVATE -mavx2 -mfma)
  endif()
  if(name MATCHES "_long$") # it would run for longer than it compiles
    target_compile_options(${test} PRIVATE -Og)
  endif()
  add_test(NAME "${name}" COMMAND ${test})
endforeach()

get_directory_property(tests TESTS)
set_tests_properties(${tests} PROPERTIES ENVIRONMENT ASAN_OPTIONS=handle_sigill=1)
