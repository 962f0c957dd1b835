"""`OnlineCorrection`: a law that runs in the model's own arrays, and a review between segments."""
