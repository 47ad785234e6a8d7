"""The caller's tables and columns, in the few forms that the other layers work with."""
