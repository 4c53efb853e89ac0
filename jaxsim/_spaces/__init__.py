"""Layouts of points, and supports with their maps to the line."""
