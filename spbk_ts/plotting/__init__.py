"""Drawing frames and arrays. matplotlib is loaded only when a figure is drawn."""
