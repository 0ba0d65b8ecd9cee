"""Running a solver until it should stop, and reporting the result."""
