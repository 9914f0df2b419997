"""The search for rotations that meet restrictions."""
