"""Readers of recordings and of the tables that describe an array."""
