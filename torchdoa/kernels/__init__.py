"""Fused CPU loops. They know arrays of numbers only, and are private to the solvers."""
