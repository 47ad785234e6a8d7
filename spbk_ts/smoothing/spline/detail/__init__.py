"""Finding the detail that a term's pilot cannot hold yet: more knots, a penalty that varies, jumps and kinks.

Each term is looked at alone, on its pseudo-responses, and candidates are compared by their marginal likelihood.
"""
