"""What a further test is expected to teach."""
