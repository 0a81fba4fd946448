"""Displays of the tables that other functions return."""
