"""A module for each output, with its arithmetic and its labels. They take systems and directions, never a fit."""
