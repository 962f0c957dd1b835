"""Systems that users write as NumPy functions."""
