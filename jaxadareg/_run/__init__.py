"""The one loop that takes steps, its log, and what `vmap` does with it."""
