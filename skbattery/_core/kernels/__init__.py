"""Covariance functions, in the form that the one Gaussian process uses."""
