"""A prior's draws, and the density that they have."""
