"""The noise: its size and its law."""
