"""Outputs computed from one linear system and the directions of its shocks."""
