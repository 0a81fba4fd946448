"""Curves as a few components, and their likelihood in those."""
