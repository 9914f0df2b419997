"""Writing a model down, building it again, and telling whether a file came from it."""
