"""Dynamical systems, and the interfaces through which the workflows see them."""
