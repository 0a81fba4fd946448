"""The estimators: they validate, drive the loop and expose results."""
