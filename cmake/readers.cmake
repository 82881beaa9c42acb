# mlsgd::readers: what the headers that read text need, which are those of tables, rasters and JSON.
# Nothing else links it. Sets mlsgd_readers_lacking to what was not found.
function(mlsgd_find_readers)
  if(TARGET mlsgd::readers)
    return()
  endif()
  find_package(ICU 60 QUIET COMPONENTS uc i18n data)
  find_package(nlohmann_json 3.11 QUIET)
  if(NOT (ICU_FOUND AND nlohmann_json_FOUND))
    set(mlsgd_readers_lacking "mlsgd's readers need ICU and nlohmann_json 3.11. On Debian, \
install libicu-dev and nlohmann-json3-dev." PARENT_SCOPE)
    return()
  endif()
  # By folders and files, since the targets that were found here may not be seen by a parent project.
  get_target_property(json_folders nlohmann_json::nlohmann_json INTERFACE_INCLUDE_DIRECTORIES)
  add_library(mlsgd::readers INTERFACE IMPORTED GLOBAL)
  target_include_directories(mlsgd::readers INTERFACE ${ICU_INCLUDE_DIRS} ${json_folders})
  target_link_libraries(mlsgd::readers INTERFACE mlsgd::mlsgd ${ICU_LIBRARIES})
endfunction()
