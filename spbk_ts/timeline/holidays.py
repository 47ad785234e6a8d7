"""Public holidays, from the package `holidays`."""

from functools import lru_cache
from typing import Any

import numpy as np

from spbk_ts._typing import Array
from spbk_ts.exceptions import DataError, FormulaError
from spbk_ts.timeline.cycles import local_dates


def holiday_calendar(country: str, region: str | None, year: int | None = None) -> Any:
    try:
        import holidays
    except ImportError:
        raise FormulaError("holiday() needs the package holidays: pip install 'spbk_ts[holidays]'.") from None
    try:
        return holidays.country_holidays(country, subdiv=region, years=year)
    except NotImplementedError:
        what = f"the country {country!r}" if region is None else f"{region!r} in {country!r}"
        raise FormulaError(
            f"holiday() does not know {what}. Give ISO codes, as in holiday('US') or holiday('DE', 'BY')."
        ) from None


@lru_cache(maxsize=1024)
def _holidays(country: str, region: str | None, year: int) -> Array:
    found = holiday_calendar(country, region, year)
    first, last = getattr(found, "start_year", year), getattr(found, "end_year", year)
    if not first <= year <= last:
        raise DataError(f"The holidays of {country!r} are known from {first} to {last}, and these dates reach {year}.")
    return np.array(list(found), "M8[D]")


def is_holiday(times: Any, country: str, region: str | None = None) -> Array:
    """1 on a holiday or on the day on which it is observed, by the local clock; else 0."""
    dates = local_dates(times)
    known = [_holidays(country, region, int(year)) for year in dates.dropna().year.unique()]
    found = np.isin(dates.to_numpy().astype("M8[D]"), np.concatenate([np.zeros(0, "M8[D]"), *known]))
    return np.where(dates.isna(), np.nan, found)
