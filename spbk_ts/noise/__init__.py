"""The errors of a model: their size, their memory and their law."""
