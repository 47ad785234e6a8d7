"""The summary and the figures of a fitted state."""
