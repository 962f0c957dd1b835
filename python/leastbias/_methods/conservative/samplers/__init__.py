"""Samplers of a `System`'s densities."""
