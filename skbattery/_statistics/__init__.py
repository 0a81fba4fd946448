"""Priors, noise models and posteriors."""
