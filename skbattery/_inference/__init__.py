"""Recombination, emulators, sampling and quadrature."""
