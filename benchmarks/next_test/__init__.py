"""Whether ``rank_tests`` is right, and whether its advice pays."""
