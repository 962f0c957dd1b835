"""What the model runs during a segment: pure functions of its own arrays."""
