"""Point vortices on the sphere."""
