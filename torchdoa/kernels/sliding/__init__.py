"""The greedy maximum-likelihood search for plane waves."""
