"""The functions and methods that `operations` knows, each with the parameters that it knows of them."""

import numpy as np
import pandas as pd


def _table(**groups: str) -> dict[str, str]:
    """Each name of the groups, with the parameters that follow its group's colon."""
    return {name: group.partition(":")[2] for group in groups.values() for name in group.partition(":")[0].split()}


# Their arguments are single values, or have a value for each row.
ROW_METHODS = _table(
    plain="abs copy to_numpy isna isnull notna notnull",
    arithmetic="add sub mul div truediv floordiv mod pow radd rsub rmul rdiv rpow: other * fill_value",
    comparisons="eq ne lt le gt ge: other * fill_value",
    choices="where mask: cond other",
    clip="clip: lower upper",
    round="round: decimals",
    between="between: left right inclusive",
    fillna="fillna: value",
    combine="combine_first: other",
)
# Their arguments read no column, and say what to make of each value by itself.
LOOKUP_METHODS = _table(
    map="map: arg na_action * func",
    apply="apply: func",
    replace="replace: to_replace value",
    isin="isin: values",
    astype="astype to_numpy: dtype",
)
ROW_FUNCTIONS = {
    np.clip: "a_min a_max * min max",
    np.round: "decimals",
    np.around: "decimals",
    np.nan_to_num: "* nan posinf neginf",
    np.sinc: "",
    pd.isna: "",
    pd.notna: "",
}
LOOKUP_FUNCTIONS = {
    np.asarray: "dtype",
    np.array: "dtype",
    np.digitize: "bins right",
    np.interp: "xp fp left right period",
    np.isin: "test_elements * invert",
    pd.to_datetime: "* format unit utc",
    pd.to_numeric: "errors",
    pd.Series: "* dtype name",
    pd.cut: "bins right labels * precision include_lowest ordered",
}
WINDOW_STATISTICS = _table(
    plain="sum mean median min max skew kurt count first last nunique",
    spreads="var std sem: * ddof bias",
    quantile="quantile: q interpolation * quantile",
    rank="rank: method ascending pct",
    pairs="corr cov: other * ddof bias",
    functions="apply agg aggregate: func raw",
)
DATE_PARTS = set(
    "year quarter month day hour minute second dayofweek day_of_week weekday dayofyear day_of_year days_in_month "
    "is_month_start is_month_end is_quarter_start is_quarter_end is_year_start is_year_end is_leap_year days seconds "
    "date time day_name month_name strftime total_seconds normalize floor ceil tz_convert to_period".split()
)
TEXT_METHODS = set("contains startswith endswith match fullmatch lower upper strip slice get len replace".split())
INTERNAL = {"I", "abs", "_as_index", "_season", "_place", "_place_name", "_holiday", "_of_series", "_together"}
COMPARISONS = set(
    "eq ne lt le gt ge between isin digitize equal not_equal less less_equal greater greater_equal logical_and "
    "logical_or logical_not logical_xor signbit isinf".split()
)
ACCEPT_MISSING = set(
    "fillna combine_first isna isnull notna notnull isnan isfinite nan_to_num fmax fmin map apply replace".split()
)
