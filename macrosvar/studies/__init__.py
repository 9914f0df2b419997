"""Whole analyses, written with the public API only."""
