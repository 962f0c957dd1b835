"""`System`: a user's flow that keeps volume and first integrals, under a thermostat."""
