cmake_minimum_required(VERSION 3.20)

file(STRINGS python/leastbias/__init__.py version_line REGEX "^__version__ = ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
project(leastbias VERSION ${version} LANGUAGES CXX)

if(SKBUILD)
  set(for_python ON)
  set(standalone OFF)
else()
  set(for_python OFF)
  set(standalone ON)
endif()
option(LEASTBIAS_PYTHON "Build the Python extension" ${for_python})
option(LEASTBIAS_TESTS "Build the library's tests" ${standalone})
option(LEASTBIAS_OPENMP "Use OpenMP if the compiler has it" ON)
option(LEASTBIAS_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)
option(LEASTBIAS_EMULATE_AVX512 "For tests: build the AVX-512 kernels on SIMDe, and no AVX2 ones" OFF)

if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "" FORCE)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall -Wextra -Wshadow)
if(LEASTBIAS_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()
include(GNUInstallDirs)

add_library(leastbias STATIC
  cpp/src/custom.cpp cpp/src/dynamics.cpp cpp/src/paths.cpp cpp/src/sampling.cpp
  cpp/src/thermostat_fields.cpp cpp/src/vortices.cpp
  cpp/src/averaging/averaging.cpp cpp/src/averaging/ring.cpp
  cpp/src/plan/pair_plan.cpp cpp/src/plan/potential_table.cpp
  cpp/src/projection/projection.cpp
  cpp/src/runtime/cpu.cpp cpp/src/runtime/parallel.cpp)
add_library(leastbias::leastbias ALIAS leastbias)
# These files are short beside the standard headers, which one unit reads once. The file that knows
# which kernels there are stays apart, so that a compiler cache can share the rest between builds.
set_target_properties(leastbias PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
set_source_files_properties(cpp/src/runtime/cpu.cpp PROPERTIES SKIP_UNITY_BUILD_INCLUSION ON)
target_compile_features(leastbias PUBLIC cxx_std_17)
target_include_directories(leastbias PUBLIC
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/cpp/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_include_directories(leastbias PRIVATE cpp/src)

if(LEASTBIAS_OPENMP)
  find_package(OpenMP COMPONENTS CXX)
endif()
if(OpenMP_CXX_FOUND)
  target_link_libraries(leastbias PRIVATE OpenMP::OpenMP_CXX)
else()
  target_compile_options(leastbias PRIVATE -Wno-unknown-pragmas)
endif()

function(add_kernels isa)
  add_library(kernels_${isa} OBJECT cpp/src/kernels/kernels.cpp)
  target_include_directories(kernels_${isa} PRIVATE cpp/include cpp/src)
  target_compile_definitions(kernels_${isa} PRIVATE
    LEASTBIAS_ISA_NAME="${isa}" LEASTBIAS_ISA_KERNELS=${isa}_kernels)
  target_compile_options(kernels_${isa} PRIVATE -ffp-contract=off -fno-math-errno ${ARGN})
  # On x86 GCC leaves interleaving of independent work to the processor, whose window is too short.
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND NOT LEASTBIAS_SANITIZE)
    target_compile_options(kernels_${isa} PRIVATE -fschedule-insns -fsched-pressure)
    # Packing pairs of pointers into vectors would only take slots from the arithmetic.
    target_compile_options(kernels_${isa} PRIVATE -fno-tree-slp-vectorize)
  endif()
  # The same checks as calls: written out at each load, they take longer to compile than to run.
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND LEASTBIAS_SANITIZE)
    target_compile_options(kernels_${isa} PRIVATE --param=asan-instrumentation-with-call-threshold=0)
  endif()
  target_sources(leastbias PRIVATE $<TARGET_OBJECTS:kernels_${isa}>)
endfunction()

include(CheckCXXSourceRuns)
add_kernels(baseline)
if(LEASTBIAS_EMULATE_AVX512)
  find_path(SIMDE_INCLUDE_DIR simde/x86/avx512.h REQUIRED)
  # The kernels have internal linkage, so it does not matter how wide vectors are passed.
  add_kernels(avx512 -Wno-psabi -O1)
  target_include_directories(kernels_avx512 SYSTEM PRIVATE ${SIMDE_INCLUDE_DIR})
  target_compile_definitions(kernels_avx512 PRIVATE LEASTBIAS_SIMDE)
  target_compile_definitions(leastbias PRIVATE LEASTBIAS_EMULATED_KERNELS)
  # SIMDe fuses multiply-adds, and so rounds as AVX-512 does, only where the processor can.
  check_cxx_source_runs(
    [[int main() { return !(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")); }]]
    runs_avx2)
  if(runs_avx2)
    target_compile_options(kernels_avx512 PRIVATE -mavx2 -mfma)
  endif()
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64|amd64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(avx2 -mavx2 -mfma)
  target_compile_definitions(leastbias PRIVATE LEASTBIAS_X86_KERNELS)
  # Sanitized kernels are slow to compile, and show nothing unless they run.
  if(LEASTBIAS_SANITIZE)
    check_cxx_source_runs([[int main() { return !__builtin_cpu_supports("avx512dq"); }]] runs_avx512)
  endif()
  if(NOT LEASTBIAS_SANITIZE OR runs_avx512)
    add_kernels(avx512 -mavx512f -mavx512dq -mfma)
    target_compile_definitions(leastbias PRIVATE LEASTBIAS_AVX512_KERNELS)
  endif()
endif()

add_executable(leastbias-bench cpp/bench/main.cpp cpp/bench/textbook.cpp)
target_include_directories(leastbias-bench PRIVATE cpp/src)
target_link_libraries(leastbias-bench PRIVATE leastbias)

if(LEASTBIAS_PYTHON)
  set(PYBIND11_FINDPYTHON ON)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_core NO_EXTRAS cpp/bindings/module.cpp)
  target_link_libraries(_core PRIVATE leastbias)
  # The bindings only pass arguments on, and pybind11's templates are slow to optimise.
  target_compile_options(_core PRIVATE $<$<NOT:$<CONFIG:Debug>>:-O1>)
  install(TARGETS _core DESTINATION leastbias COMPONENT python)
endif()

if(SKBUILD)
  install(TARGETS leastbias-bench DESTINATION ${SKBUILD_SCRIPTS_DIR} COMPONENT python)
else()
  include(CMakePackageConfigHelpers)
  set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/leastbias)
  configure_file(cpp/leastbiasConfig.cmake.in leastbiasConfig.cmake @ONLY)
  write_basic_package_version_file(leastbiasConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
  install(TARGETS leastbias EXPORT leastbiasTargets)
  install(TARGETS leastbias-bench)
  install(DIRECTORY cpp/include/leastbias TYPE INCLUDE)
  install(EXPORT leastbiasTargets NAMESPACE leastbias:: DESTINATION ${package_dir})
  install(FILES ${PROJECT_BINARY_DIR}/leastbiasConfig.cmake
    ${PROJECT_BINARY_DIR}/leastbiasConfigVersion.cmake DESTINATION ${package_dir})
endif()

if(LEASTBIAS_TESTS)
  enable_testing()
  add_subdirectory(cpp/tests)
endif()
