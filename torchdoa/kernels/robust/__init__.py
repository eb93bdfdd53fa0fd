"""The likelihood of a covariance on an imperfect array, and its maximisation."""
