"""What all fits to a reference's motion share."""
