"""Point vortices on the unit sphere."""
