"""From an index to steps in time, their gaps and the labels of the future."""
