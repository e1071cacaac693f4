# The export in ./export as a part of a small firmware, which replays a closed loop under QEMU.
cmake_minimum_required(VERSION 3.20)
project(footprint LANGUAGES C)
add_subdirectory(export)
set(solver ${NAME}_solver)
target_compile_options(${solver} PRIVATE -fcallgraph-info=su -ffunction-sections -fdata-sections)

# The limits of the link are wide, so that a solver gets its sizes even if the board is too small.
if(BOARD STREQUAL "virt")
  set(CMAKE_EXE_LINKER_FLAGS "-static -no-pie -nostartfiles -Wl,-Ttext-segment=${RAM}")
else()
  set(CMAKE_EXE_LINKER_FLAGS "-Wl,--defsym=__flash=0,--defsym=__flash_size=512M \
-Wl,--defsym=__ram=${RAM},--defsym=__ram_size=2047M,--defsym=__stack_size=0 -Tpicolibc.ld")
endif()
string(PREPEND CMAKE_EXE_LINKER_FLAGS "-Wl,--gc-sections,--defsym=__stack=${RAM_END} ")

add_library(program OBJECT replay.c ${BOARD}.c parts.c)
target_include_directories(program PRIVATE export/src export/include)
target_compile_options(program PRIVATE -O2 -fdata-sections -fno-tree-loop-distribute-patterns)
set_source_files_properties(parts.c PROPERTIES COMPILE_OPTIONS -w)

# `whole` also has the functions that the replay does not call.
foreach(linked replay whole)
  add_executable(${linked} $<TARGET_OBJECTS:program>)
  target_link_libraries(${linked} PRIVATE ${solver})
endforeach()
target_link_options(replay PRIVATE LINKER:-Map=replay.map)
list(TRANSFORM FUNCTIONS PREPEND LINKER:--undefined=)
target_link_options(whole PRIVATE ${FUNCTIONS})

# The sizes of the export and of each remedy. As a whole program, the code is dropped uncompiled.
file(GLOB remedies RELATIVE "${PROJECT_SOURCE_DIR}" remedies/*)
foreach(folder export ${remedies})
  string(MAKE_C_IDENTIFIER parts_${folder} parts)
  add_library(${parts} STATIC parts.c)
  if(EXISTS "${PROJECT_SOURCE_DIR}/${folder}/src/estimator.c")
    target_sources(${parts} PRIVATE estimator_part.c)
  endif()
  target_include_directories(${parts} PRIVATE ${folder}/src ${folder}/include)
  target_compile_options(${parts} PRIVATE -O1 -fwhole-program)
endforeach()
