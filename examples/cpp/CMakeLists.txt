cmake_minimum_required(VERSION 3.20)
project(thermostat LANGUAGES CXX)

find_package(leastbias REQUIRED)
add_executable(thermostat thermostat.cpp)
target_link_libraries(thermostat PRIVATE leastbias::leastbias)
