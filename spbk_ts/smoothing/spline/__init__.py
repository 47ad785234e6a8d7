"""The default estimator: a penalised spline pilot, a local linear second stage and sandwich intervals."""
