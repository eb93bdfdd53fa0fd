"""Sliding Frank-Wolfe: the lasso over continuous angles."""
