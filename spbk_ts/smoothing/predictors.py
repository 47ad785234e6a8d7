"""The right-hand side of a model, as numbers."""

from dataclasses import dataclass

from spbk_ts._typing import Array


@dataclass(frozen=True)
class Predictors:
    """A column for each smooth term and for each linear coefficient."""

    smooth: list[Array]
    linear: list[Array]
    count: int

    @property
    def columns(self) -> list[Array]:
        return self.smooth + self.linear
