"""The numerical core: arrays in, small frozen dataclasses out."""
