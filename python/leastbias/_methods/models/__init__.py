"""Runs and corrected models of any system, and the verdict on them."""
