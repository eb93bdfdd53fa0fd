"""The lasso over continuous angles."""
