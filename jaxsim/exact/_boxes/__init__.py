"""Exact draws in a few dimensions: a search over boxes, an envelope on them, and rejection."""
