{} # every reading is trusted
