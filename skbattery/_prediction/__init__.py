"""What a fitted calibrator predicts, and how far that can be trusted."""
