"""How a posterior draw becomes a labelled linear system: the meeting point of models and outputs."""
