"""A module for each case, whose ``run()`` yields `benchmarks.harness.Row` objects."""
