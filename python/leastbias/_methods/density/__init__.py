"""What vortices and a `System` share, since their densities are known."""
