"""The search for the real levels on one axis."""
