"""What the compilers for a GPU and a TPU make of a solve, with neither device present."""
