"""What a stored point is known by: its name, and a fingerprint of all that it depends on."""
