"""The paper's mesh: little sinc functions on evenly spaced points."""
