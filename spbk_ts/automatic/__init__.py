"""Choosing and averaging formulas: `select_model`."""
