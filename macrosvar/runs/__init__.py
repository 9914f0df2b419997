"""From a model to fits: sampling, resuming, extending, and many models at once."""
