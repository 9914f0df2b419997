"""The pieces that models share."""
