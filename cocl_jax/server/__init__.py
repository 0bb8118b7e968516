"""`cocl serve`: a classifier behind HTTP."""
