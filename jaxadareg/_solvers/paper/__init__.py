"""Algorithms 1 to 4 of Ito and Fukuda, and their bounds."""
