"""Clouds of weighted points: tempering, rare events and filtering, on one loop."""
