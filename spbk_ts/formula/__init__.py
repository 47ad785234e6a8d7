"""From text to terms: what each reads and how far back, and how to undo the response's transform."""
