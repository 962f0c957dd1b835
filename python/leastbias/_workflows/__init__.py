"""What users call. `correct`, `adapt` and `learn` only check their arguments, and dispatch."""
