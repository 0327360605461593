"""Tapers, correlated noise and random streams."""
