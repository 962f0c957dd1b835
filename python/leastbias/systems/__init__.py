"""Dynamical systems, and the one interface through which every workflow sees them."""
