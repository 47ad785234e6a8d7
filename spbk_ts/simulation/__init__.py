"""Processes with known components, Monte Carlo studies, and the marginal integration baseline."""

from spbk_ts.simulation.examples import example_6_1, example_6_2
from spbk_ts.simulation.integration import marginal_integration
from spbk_ts.simulation.process import AdditiveProcess
from spbk_ts.simulation.study import MonteCarloStudy, monte_carlo

__all__ = [
    "AdditiveProcess",
    "MonteCarloStudy",
    "example_6_1",
    "example_6_2",
    "marginal_integration",
    "monte_carlo",
]
