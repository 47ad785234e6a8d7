"""From a table and terms to arrays, with the checks that the model can be fitted to them."""
