"""The search for the levels on several axes."""
