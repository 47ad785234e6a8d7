"""Intervals, tests and efficiencies: functions of a fitted state."""
