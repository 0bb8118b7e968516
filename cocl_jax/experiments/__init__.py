"""Training followed by evaluation: of one run, or of a study of many."""
