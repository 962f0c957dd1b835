"""Users' functions: the layout of a state, derivatives, noise and the two back ends."""
