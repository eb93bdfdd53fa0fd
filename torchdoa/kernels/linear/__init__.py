"""Vectors, products and factorisations that every family of kernels shares."""
