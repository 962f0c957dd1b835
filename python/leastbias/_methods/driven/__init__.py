"""`DrivenSystem`: any model of a user's, under a fitted forcing."""
