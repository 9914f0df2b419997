"""`GVAR(rank=)`: country models in error-correction form, with a reduced rank."""
