"""Limits."""

OVERFLOW = 1e100  # paths stop here, so that their sums and squares stay finite
CEILING = 20
