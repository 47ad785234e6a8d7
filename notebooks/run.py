"""Execute the notebooks.

python notebooks/run.py [NAME ...]            check that they run, with few replications
python notebooks/run.py [NAME ...] --write    run them in full and store their output
"""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def has_figures(notebook):
    return any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))


if __name__ == "__main__":
    write = "--write" in sys.argv
    os.environ.pop("MPLBACKEND", None)  # any other backend than the kernel's own leaves the figures out
    if not write:
        os.environ["SPBK_REPLICATIONS"] = "4"
    names = [name for name in sys.argv[1:] if name != "--write"]
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        if names and path.stem not in names:
            continue
        notebook = nbformat.read(path, as_version=4)
        if not (write or has_figures(notebook)):
            sys.exit(f"{path.name} is stored without its figures. Run this with --write.")
        NotebookClient(notebook, timeout=900, record_timing=False).execute()
        if write:
            nbformat.write(notebook, path)
        print(f"{path.name} ran")
