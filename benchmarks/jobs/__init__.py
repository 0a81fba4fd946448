"""The figures of the manual's how-to pages. Run a study as ``python -m benchmarks.jobs NAME``."""
