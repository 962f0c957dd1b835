"""What can be observed, how its names are spelled, and the potential A = Σ λC."""
