mlsgd_add_subfolders()
