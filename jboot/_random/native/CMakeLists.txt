cmake_minimum_required(VERSION 3.21)
project(jboot_twins LANGUAGES CXX)

option(JBOOT_STRICT "Treat warnings as errors" OFF)

execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

# A plain library that ctypes loads, so that one binary serves every version of Python.
add_library(twins MODULE twins.cc)
set_target_properties(twins PROPERTIES PREFIX "lib" SUFFIX ".so" CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden)
target_include_directories(twins SYSTEM PRIVATE "${JAXLIB}/include")
target_compile_options(twins PRIVATE -Wall -Wextra -Wno-psabi $<$<BOOL:${JBOOT_STRICT}>:-Werror>)
install(TARGETS twins DESTINATION jboot/_random/native)
