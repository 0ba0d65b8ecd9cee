"""The solvers: their states, and the steps that advance them."""
