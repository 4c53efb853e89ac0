"""A user's problem, read once, and the checks on it."""
