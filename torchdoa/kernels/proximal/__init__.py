"""Proximal-gradient loops over the rows of a grid."""
