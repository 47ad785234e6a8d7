"""The kinds of terms. Only the code that reads, decides and encodes terms looks at a kind; the rest asks the `Term`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Kind:
    """How a term enters the model: by default, with one coefficient."""

    smooth: bool = False  # as a curve
    dummies: bool = False  # with a coefficient for each level but the first
    provisional: bool = False  # the data decide the kind, each time that the formula is fitted
    note: str = ""  # the summary lists the terms of this kind after these words
    is_periodic: bool = False  # the curve ends as it begins, after the term's period
    is_trend: bool = False  # the curve is in time, and goes on from its recent level and slope
    is_offset: bool = False  # the coefficient is fixed at 1
    is_product: bool = False  # with the coefficients of an interaction of linear terms and dummies
    is_grouping: bool = False  # its values are groups, whose levels are no coefficients of the common model


UNDECIDED = Kind(smooth=True, provisional=True)
SMOOTH = Kind(smooth=True)
CYCLIC = Kind(smooth=True, is_periodic=True)
TREND = Kind(smooth=True, is_trend=True)
LINEAR = Kind()
TOO_FEW_VALUES = Kind(provisional=True, note="Entered linearly, with too few distinct values for a curve")
CATEGORICAL = Kind(dummies=True)
OFFSET = Kind(is_offset=True, note="Entered with a coefficient of 1")
PRODUCT = Kind(is_product=True)
FIXED_LEVELS = Kind(dummies=True, is_grouping=True)
RANDOM_LEVELS = Kind(is_grouping=True)
