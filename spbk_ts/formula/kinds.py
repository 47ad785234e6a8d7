"""The kinds of terms. Other code asks a kind what it does, and never which one it is."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    """How a term enters the model.

    It gives a curve if it is `smooth`, a coefficient for each level but the first if it has `dummies`, and one
    coefficient otherwise. A `provisional` kind is for the data to decide, each time that the formula is fitted.
    The summary lists the terms of a kind after its `note`. A `closed` curve ends as it begins, after the term's period,
    and a `damped` one is a function of time, which goes on from its recent level and slope. A `known` term has
    the coefficient 1, and a `product` has those of an interaction of lines and dummies.
    """

    smooth: bool = False
    dummies: bool = False
    provisional: bool = False
    note: str = ""
    closed: bool = False
    damped: bool = False
    known: bool = False
    product: bool = False


UNDECIDED = Kind(smooth=True, provisional=True)
SMOOTH = Kind(smooth=True)
CYCLIC = Kind(smooth=True, closed=True)
TREND = Kind(smooth=True, damped=True)
LINEAR = Kind()
TOO_FEW_VALUES = Kind(provisional=True, note="Entered linearly, with too few distinct values for a curve")
CATEGORICAL = Kind(dummies=True)
OFFSET = Kind(known=True, note="Entered with a coefficient of 1")
PRODUCT = Kind(product=True)
