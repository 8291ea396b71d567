# In your project: add_subdirectory(this-folder), then target_link_libraries(your-firmware bms_estimator).
cmake_minimum_required(VERSION 3.16)
project(bms_estimator C)

file(GLOB parts CONFIGURE_DEPENDS bms_*.c)
add_library(bms_estimator STATIC ${parts})
target_include_directories(bms_estimator PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
target_compile_features(bms_estimator PUBLIC c_std_99)
if(CMAKE_C_COMPILER_ID MATCHES "GNU|Clang")
    target_compile_options(bms_estimator PRIVATE -Wall -Wextra -fno-math-errno)
    target_link_libraries(bms_estimator PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
    add_executable(replay replay.c)
    add_executable(example example.c board_host.c)
    target_link_libraries(replay bms_estimator)
    target_link_libraries(example bms_estimator)
endif()
