"""The saved format, which docs/format.rst describes."""
