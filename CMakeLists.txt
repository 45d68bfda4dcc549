cmake_minimum_required(VERSION 3.16)
project(nfisam_ros)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)

rosidl_generate_interfaces(${PROJECT_NAME}
  msg/Beacon.msg
  msg/BeaconMap.msg
  msg/BeaconRange.msg
  msg/Mode.msg
  msg/Range.msg
  msg/SpatialBeacon.msg
  msg/SpatialBeaconMap.msg
  msg/SpatialMode.msg
  msg/Status.msg
  srv/ForgetBeacon.srv
  DEPENDENCIES geometry_msgs std_msgs
)

# CMake refuses to export a folder of the source tree, and with .venv active numpy's headers are one.
set(python_bindings ${PROJECT_NAME}__rosidl_generator_py)
if(TARGET ${python_bindings})
  set_property(TARGET ${python_bindings} PROPERTY INTERFACE_INCLUDE_DIRECTORIES "")
endif()

# ament_python_install_package would collide with the generated package of the same name. This
# comes after the generator, so that our __init__.py replaces its empty one.
ament_get_python_install_dir(python_dir)
install(DIRECTORY ${PROJECT_NAME}/ DESTINATION ${python_dir}/${PROJECT_NAME}
  PATTERN "__pycache__" EXCLUDE
  PATTERN "*/__pycache__/*" EXCLUDE  # The form that --symlink-install understands.
)
install(PROGRAMS scripts/nfisam scripts/nfisam_node scripts/nfisam_player
  DESTINATION lib/${PROJECT_NAME}
)
install(PROGRAMS scripts/nfisam DESTINATION bin)
install(DIRECTORY config launch DESTINATION share/${PROJECT_NAME})

ament_export_dependencies(rosidl_default_runtime)
ament_package()
