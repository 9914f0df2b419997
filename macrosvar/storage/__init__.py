"""Files, written from plain records and read back as such: NetCDF, checkpoints and tables."""
