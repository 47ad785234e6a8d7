"""Execute the notebooks.

python notebooks/run.py            check that they run, with few replications
python notebooks/run.py --write    run them in full and store their output
"""

import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    write = "--write" in sys.argv
    if not write:
        os.environ["SPBK_REPLICATIONS"] = "4"
    names = [name for name in sys.argv[1:] if name != "--write"]
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        if names and path.stem not in names:
            continue
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, record_timing=False).execute()
        if write:
            nbformat.write(notebook, path)
        print(f"{path.name} ran")
