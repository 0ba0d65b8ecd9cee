"""Symmetric linear systems, and scales from products with random vectors."""
