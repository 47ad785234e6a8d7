"""How a fitted model goes on beyond the range of its data."""
