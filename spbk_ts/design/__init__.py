"""From a formula and data to arrays: terms, lags, the time index and input checks."""
