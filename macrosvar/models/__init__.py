"""The models. Each is a density, a sweep and a map from a draw to a linear system."""
