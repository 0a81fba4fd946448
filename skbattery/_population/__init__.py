"""The spread between like cells, from one fit of each."""
