# Copies acados, HPIPM, BLASFEO and acados_template into the wheel as forestep/_acados.
# pyproject.toml has it run only where there is an acados to take.
find_package(Python REQUIRED COMPONENTS Interpreter)
find_program(PATCHELF patchelf REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import acados; print(acados.__path__[0], end='')"
  OUTPUT_VARIABLE source COMMAND_ERROR_IS_FATAL ANY)

# CasADi ships its own libhpipm.so and libblasfeo.so. Other sonames let both load in one process,
# and the version in them keeps solver folders of different releases apart.
set(libraries acados hpipm blasfeo qpOASES_e)
set(staged "${CMAKE_BINARY_DIR}/staged")
file(MAKE_DIRECTORY "${staged}/lib")
set(renames --replace-needed libqpOASES_e.so.3.1 libfs022_qpOASES_e.so)
foreach(library IN LISTS libraries)
  list(APPEND renames --replace-needed lib${library}.so libfs022_${library}.so)
endforeach()
foreach(library IN LISTS libraries)
  set(copy "${staged}/lib/libfs022_${library}.so")
  configure_file("${source}/install/lib/lib${library}.so" "${copy}" COPYONLY)
  foreach(edit "--set-soname;libfs022_${library}.so" "${renames}" "--set-rpath;$ORIGIN")
    execute_process(COMMAND "${PATCHELF}" ${edit} "${copy}" COMMAND_ERROR_IS_FATAL ANY)
  endforeach()
endforeach()
file(WRITE "${staged}/__init__.py" "\"\"\"The bundled acados; see forestep's NOTICE.md.\"\"\"\n")

# The package has no licence files, but each project's terms open its headers.
set(terms "")
foreach(header acados/utils/types.h hpipm/include/hpipm_common.h blasfeo/include/blasfeo_common.h
               qpOASES_e/Types.h)
  file(READ "${source}/install/include/${header}" text)
  string(FIND "${text}" "*/" end)
  string(SUBSTRING "${text}" 0 ${end} text)
  string(APPEND terms "${text}*/\n\n")
endforeach()
if(EXISTS /usr/share/common-licenses/LGPL-2.1)
  file(READ /usr/share/common-licenses/LGPL-2.1 text)
  string(APPEND terms "${text}")
endif()
file(WRITE "${staged}/THIRD_PARTY_LICENSES.txt" "${terms}")

set(home forestep/_acados)
install(DIRECTORY "${staged}/" DESTINATION ${home})
install(DIRECTORY "${source}/install/include" DESTINATION ${home})
install(PROGRAMS "${source}/install/bin/t_renderer" DESTINATION ${home}/bin)
install(DIRECTORY "${source}/acados_template" DESTINATION ${home} PATTERN __pycache__ EXCLUDE)
install(FILES LICENSE NOTICE.md DESTINATION ${home})
