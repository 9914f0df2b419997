"""Schemes that pick structural shocks out of the innovations of any linear system."""
