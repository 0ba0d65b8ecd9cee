"""Fast methods with one gradient a step, and no guarantee of their own."""
