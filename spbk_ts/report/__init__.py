"""Tables and figures. matplotlib is loaded only when a figure is drawn."""
