"""Multipliers found on the fly, while an ensemble runs."""
