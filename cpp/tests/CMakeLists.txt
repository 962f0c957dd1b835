add_executable(library_tests library_tests.cpp ../bench/textbook.cpp)
target_include_directories(library_tests PRIVATE ../src)
target_link_libraries(library_tests PRIVATE leastbias)
add_executable(elementary_tests elementary_tests.cpp)
target_include_directories(elementary_tests PRIVATE ../include ../src)

add_test(NAME layers COMMAND ${CMAKE_COMMAND} -P ${CMAKE_CURRENT_SOURCE_DIR}/layers.cmake)
add_test(NAME elementary COMMAND elementary_tests)
foreach(isa baseline avx2 avx512)
  add_test(NAME library_${isa} COMMAND library_tests ${isa})
  set_tests_properties(library_${isa} PROPERTIES ENVIRONMENT LEASTBIAS_ISA=${isa})
  # Any processor runs the baseline and an emulated set, so their absence is a failure.
  if(NOT isa STREQUAL baseline AND NOT (isa STREQUAL avx512 AND LEASTBIAS_EMULATE_AVX512))
    set_tests_properties(library_${isa} PROPERTIES SKIP_RETURN_CODE 77)
  endif()

  # A weak symbol could be linked into the baseline path, and crash a processor without the set.
  if(NOT isa STREQUAL baseline AND TARGET kernels_${isa} AND CMAKE_BUILD_TYPE STREQUAL Release
     AND NOT LEASTBIAS_SANITIZE)
    add_test(NAME no_shared_code_${isa} COMMAND ${CMAKE_NM} -C $<TARGET_OBJECTS:kernels_${isa}>)
    set_tests_properties(no_shared_code_${isa} PROPERTIES FAIL_REGULAR_EXPRESSION " W [^_]")
  endif()
endforeach()
