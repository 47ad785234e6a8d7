"""statsforecast's models, for automatic.py. It runs in a Python of its own, since it needs an older pandas.

The first argument is a JSON file of a model's name and of cases: the values, the steps and the period. The second is
the file to write, with each case's mean, the limits of its 90% interval, and its seconds.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from statsforecast import models


def main():
    warnings.simplefilter("ignore")
    (name, cases), found = json.loads(Path(sys.argv[1]).read_text()), []
    for values, steps, period in cases:
        start = time.process_time()
        forecast = getattr(models, name)(season_length=period).forecast(np.array(values), steps, level=[90])
        found.append([*(forecast[key].tolist() for key in ("mean", "lo-90", "hi-90")), time.process_time() - start])
    Path(sys.argv[2]).write_text(json.dumps(found))


if __name__ == "__main__":
    main()
