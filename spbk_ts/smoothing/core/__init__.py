"""The inner loops: compiled where that was possible, and otherwise their twins in NumPy.

Callers write ``core.loops.name(...)``. twin.py says what each function takes and gives.
"""

import importlib
import os
import warnings
from pathlib import Path
from typing import Any, Literal

from spbk_ts.exceptions import SPBKWarning
from spbk_ts.smoothing.core import twin
from spbk_ts.smoothing.core.sources import checksum

Backend = Literal["avx2", "compiled", "numpy"]


def _choose(wanted: str) -> tuple[Any, Backend]:
    if wanted not in ("avx2", "compiled", "numpy"):
        raise ImportError(f"SPBK_TS_BACKEND must be 'avx2', 'compiled' or 'numpy', not {wanted!r}.")
    if wanted == "numpy":
        return twin, "numpy"
    try:
        compiled = importlib.import_module(f"{__name__}._compiled")
    except ImportError:  # installed without a compiler
        return twin, "numpy"
    if checksum(Path(__file__).parent) not in (None, getattr(compiled, "sources_checksum", 0)):
        warnings.warn(
            "The compiled loops of spbk_ts are left over from another version, so the slower NumPy ones are used. "
            "To build them anew, install the package again.",
            SPBKWarning,
            stacklevel=2,
        )
        return twin, "numpy"
    return compiled, "avx2" if compiled.use_avx2(wanted == "avx2") else "compiled"


loops, _backend = _choose(os.environ.get("SPBK_TS_BACKEND") or "avx2")


def backend() -> Backend:
    """Which inner loops are in use. All give the same results, up to rounding.

    Returns
    -------
    {"avx2", "compiled", "numpy"}
        Compiled code with or without AVX2 instructions, or the slower NumPy code that serves when the package was
        installed without a C compiler. Set the environment variable ``SPBK_TS_BACKEND`` to ask for a slower one.
    """
    return _backend
