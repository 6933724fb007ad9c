# add_subdirectory() this folder, and link your program to @NAME@.
cmake_minimum_required(VERSION 3.13)
project(@NAME@ LANGUAGES C)

add_library(@NAME@ STATIC sleeprt.c sleeprt_filter.c sleeprt_network.c sleeprt_quality.c)
target_include_directories(@NAME@ PUBLIC "${CMAKE_CURRENT_SOURCE_DIR}")
target_compile_features(@NAME@ PUBLIC c_std_99)
if(CMAKE_C_COMPILER_ID MATCHES "^(GNU|Clang)$")
    target_link_libraries(@NAME@ PUBLIC m)
endif()
if(NOT TARGET sleeprt) # the first model also goes by the short name
    add_library(sleeprt ALIAS @NAME@)
endif()
