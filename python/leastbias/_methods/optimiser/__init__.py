"""Optimisers for functions that carry sampling noise. They know nothing of any simulation."""
