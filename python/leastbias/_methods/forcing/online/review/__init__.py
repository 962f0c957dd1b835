"""What happens between two segments, in NumPy and on the host."""
