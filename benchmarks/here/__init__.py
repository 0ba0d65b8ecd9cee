"""Right answers and times on whichever device JAX has."""
