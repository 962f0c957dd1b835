"""A forcing that is fitted while one run goes on, in the user's own time loop."""
