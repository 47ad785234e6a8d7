"""Running a fitted model forward."""
