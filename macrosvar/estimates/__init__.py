"""`Estimate`, the one result type, with its selection, summaries and convergence."""
