"""The spread between like cells, from one fit of each."""

from .each import fit_each

__all__ = ["fit_each"]
