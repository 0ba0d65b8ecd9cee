"""Terms on Kx, by the proximal method of multipliers (Rockafellar, 1976) around any solver."""
