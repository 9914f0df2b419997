"""The Bayesian global VAR, and the country layout and stacking that every global VAR shares."""
