"""Labelled results, their tables and plots, and the file format."""
