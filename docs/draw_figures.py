"""Draw the guide's figures again: python docs/draw_figures.py

Each is the `figure` that the examples of its page have made where the image stands.
"""

import doctest
import os
import re
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent


def draw(page):
    parts, names = re.split(r"^\.\. image:: (figures/\S+)$", page.read_text(encoding="utf-8"), flags=re.MULTILINE), {}
    for text, image in zip(parts[::2], parts[1::2], strict=False):
        for example in doctest.DocTestParser().get_examples(text):
            if example.exc_msg is None:
                exec(example.source, names)
        names["figure"].savefig(DOCS / image, dpi=110)
        print(image)


if __name__ == "__main__":
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)  # some examples save files
        for page in sorted(DOCS.glob("*.rst")):
            draw(page)
        os.chdir(DOCS)
