"""What the columns of a table of vortices mean: their coordinates, member, time and number."""
