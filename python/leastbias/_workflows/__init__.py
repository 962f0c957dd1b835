"""What users call. Workflows see a system only through `_systems.interfaces`."""
