"""Whether CONVERGED means that x is right: on raw tables, and on problems with planted answers."""
