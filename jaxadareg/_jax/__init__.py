"""Pytree arithmetic, precision, control flow, and reading traced programs."""
