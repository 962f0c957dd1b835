"""Fitting a few vortices to the paths that they have among many."""
