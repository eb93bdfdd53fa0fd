"""Off-grid angles from a first-order model of the covariance."""
