"""The house style and the figures, drawn from plain labelled arrays. Importing a module here imports Matplotlib."""
