"""Pickled summaries refer to these classes by this module's name."""

from spbk_ts.tables import Block, Report, Table

__all__ = ["Block", "Report", "Table"]
