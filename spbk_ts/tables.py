"""A statsmodels Summary that shows any name as it was typed, in text, HTML and LaTeX."""

import csv
import html
import io
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from spbk_ts._typing import Array

_WIDTH = 78
_MOST_DECIMALS, _LARGEST_PLAIN = 6, 1e7
_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "#$%&_{}"},
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
        **{'"': r"\texttt{\char34}", "σ": r"$\sigma$", "−": "$-$", "×": r"$\times$"},
    }
)


def _as_html(text: Any) -> str:
    return html.escape(str(text), quote=False).replace("$", "<span>$</span>")  # keeps MathJax from pairing them


class Table(SimpleTable):
    """SimpleTable itself quotes nothing in CSV, escapes nothing in HTML, and only some marks in LaTeX."""

    def _parts(self) -> tuple[list[list[str]], list[list[str]]]:
        """The header rows and the others."""
        rows = [(row.datatype == "header", [str(cell).strip() for cell in row.data]) for row in self]
        return [cells for head, cells in rows if head], [cells for head, cells in rows if not head]

    def as_csv(self, **fmt_dict: Any) -> str:
        text, (head, body) = io.StringIO(), self._parts()
        writer = csv.writer(text, delimiter=fmt_dict.get("colsep", ","), lineterminator="\n")
        writer.writerows([*([[self.title]] if self.title else []), *head, *body])
        return text.getvalue().rstrip("\n")

    def as_html(self, **fmt_dict: Any) -> str:
        head, body = ([list(map(_as_html, row)) for row in rows] for rows in self._parts())
        return SimpleTable(body, head[0] if head else None, title=_as_html(self.title or "")).as_html(**fmt_dict)

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """A booktabs table. SimpleTable's own would put the header into a separate one."""
        head, body = ([" & ".join(c.translate(_LATEX) for c in row) + r" \\" for row in rows] for rows in self._parts())
        aligns = self.output_formats["txt"]["data_aligns"].ljust(len(self[-1]), "r")
        rules = [r"\toprule", *head, *[r"\midrule"] * bool(head), *body, r"\bottomrule"]
        lines = [rf"\begin{{tabular}}{{{aligns}}}", *rules, r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


@dataclass(frozen=True)
class Block:
    """One table. The columns listed in `left` hold names and are aligned left."""

    rows: list[list[str]]
    headers: list[str] | None = None
    title: str | None = None
    left: tuple[int, ...] = (0,)

    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.rows, *filter(None, [self.headers]), strict=True)]

    def least_width(self) -> int:
        return sum(self.widths()) + 2 * (len(self.rows[0]) - 1)

    @property
    def aligns(self) -> str:
        return "".join("l" if k in self.left else "r" for k in range(len(self.rows[0])))

    def table(self, width: int) -> Table:
        widths, spare = self.widths(), width - self.least_width()
        widths = [w + spare // len(widths) + (k < spare % len(widths)) for k, w in enumerate(widths)]
        layout = {"data_aligns": self.aligns, "colwidths": widths, "colsep": "  ", "header_align": "r"}
        rules = {"table_dec_above": "=", "table_dec_below": "="}
        return Table(self.rows, headers=self.headers, title=self.title, txt_fmt=layout | rules)


def figures(values: Array, telling: Array | None = None) -> list[str]:
    """Numbers in one format, with digits enough for the smallest of those that are `telling`, whatever the units."""
    sizes = np.abs(values if telling is None else telling)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    zeros = -int(np.floor(np.log10(sizes.min()))) if len(sizes) else 0
    decimals = np.clip(3 + zeros, 0, max(4, zeros + 1))
    plain = decimals <= _MOST_DECIMALS and not (np.abs(values) >= _LARGEST_PLAIN).any()
    return [f"{value:.{decimals}f}" if plain else f"{value:.3e}" for value in values]


def estimates_block(
    names: list[str], values: Array, what: str, df: float, alpha: float, title: str | None = None
) -> Block:
    """From a row for each estimate: it, its standard error, their ratio, the p-value, and the two limits."""
    estimate, error, lower, upper = np.reshape(figures(values[:, [0, 1, 4, 5]].T.ravel(), values[:, 1]), (4, -1))
    ratios = [f"{v:.2e}" if (np.abs(values[:, 2]) >= 1e5).any() else f"{v:.3f}" for v in values[:, 2]]
    columns, law = (
        (names, estimate, error, ratios, [f"{p:.3f}" for p in values[:, 3]], lower, upper),
        "z" if df == np.inf else "t",
    )
    headers = ["", what, "std err", law, f"P>|{law}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return Block([list(map(str, row)) for row in zip(*columns, strict=True)], headers, title)


class Report(Summary):
    """Every format is made from `tables` and `extra_txt` as they are then, as on any statsmodels summary."""

    def __init__(self, blocks: list[Block], notes: list[str]) -> None:
        super().__init__()
        width = max(_WIDTH, *(block.least_width() for block in blocks))
        self.tables = [block.table(width) for block in blocks]
        wrapped = (
            textwrap.fill(
                f"[{k}] {note}", width, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
            )
            for k, note in enumerate(notes, start=1)
        )
        self.extra_txt = "\n".join(["Notes:", *wrapped])

    def __setstate__(self, fields: dict[str, Any]) -> None:
        self.__dict__.update(fields)
        if "_blocks" in fields:  # pickled by release 0.1.0, with plain tables
            self.tables = [block.table(fields["_width"]) for block in self.__dict__.pop("_blocks")]

    def __repr__(self) -> str:
        return self.as_text()

    def _paragraphs(self) -> list[str]:
        """The lines of the notes, with those that were only wrapped joined again."""
        return re.sub(r"\n {4}", " ", self.extra_txt or "").splitlines()

    def as_text(self) -> str:
        lines = list[str]()
        for text in (table.as_text().splitlines() for table in self.tables):
            lines += text[1:] if lines[-1:] == text[:1] else text  # neighbours share a rule
        return "\n".join([*(line.rstrip() for line in lines), *(["", self.extra_txt] if self.extra_txt else [])])

    def as_csv(self) -> str:
        notes = [Table([[line] for line in self._paragraphs() if line]).as_csv()] if self.extra_txt else []
        return "\n\n".join([*(table.as_csv() for table in self.tables), *notes])

    def as_html(self) -> str:
        notes = "<br/>".join(map(_as_html, self._paragraphs()))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        parts = []
        for table in self.tables:
            parts += [rf"\textbf{{{table.title.translate(_LATEX)}}}"] if table.title else []
            parts.append(table.as_latex_tabular(center=False))
        notes = " \\newline\n".join(line.translate(_LATEX) for line in self._paragraphs() if line)
        return "\n".join(
            [r"\begin{center}\small", "\n\n\\medskip\n".join(parts), r"\end{center}", "", rf"\noindent {notes}"]
        )
