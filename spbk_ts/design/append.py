"""Adding later rows to a table."""

from dataclasses import replace

import pandas as pd

from spbk_ts.design.table import Table, make_table
from spbk_ts.exceptions import DataError
from spbk_ts.inputs.columns import clean, join
from spbk_ts.inputs.frames import select
from spbk_ts.timeline.alignment import in_terms_of, is_undated, on_dates
from spbk_ts.timeline.calendar import Calendar
from spbk_ts.timeline.dates import show
from spbk_ts.timeline.timeline import arrange


def appended(table: Table, frame: pd.DataFrame) -> pd.DataFrame:
    """The table's rows followed by the frame's. Undated rows are taken to come next."""
    old, line = table.frame(), table.timeline
    frame = on_dates(frame, line)
    if not len(frame):
        return old
    series = select(frame, table.columns)
    new = make_table(frame, table.columns, lagged=False, calendar=Calendar())
    index = frame.index
    if line.times is not None:
        following = line.following(len(frame)) if is_undated(index) else None
        repeats_start = is_undated(old.index) and new.frame()[: len(old)].equals(old)
        if following is not None and not repeats_start:
            index = following
        else:
            placed = arrange(index, series.values(), Calendar())
            index = in_terms_of(placed.index, line.times)
            if index[0] <= line.times[-1]:
                raise DataError(
                    f"The new rows begin at {show(index[0])}, but must come after {show(line.times[-1])}. "
                    "To replace the data, use apply."
                )
            new = replace(new, columns={name: placed.in_order(column) for name, column in new.columns.items()})
    columns = {name: join(clean(old[name]), column) for name, column in new.columns.items()}
    return pd.DataFrame(columns, index=old.index.append(index).rename(old.index.name))
