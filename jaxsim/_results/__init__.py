"""Statuses, results, estimates and their warnings."""
