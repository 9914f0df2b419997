"""The laws of an `SVAR`'s errors other than the normal one with a constant covariance."""
