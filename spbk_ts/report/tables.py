"""A statsmodels Summary that shows any name as it was typed, in text, HTML and LaTeX."""

import html
import textwrap
from collections.abc import Callable
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "#$%&_{}"},
        **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
        **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"},
    }
)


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

    def table(self, width: int, escape: Callable[[str], str] = str) -> SimpleTable:
        widths, spare = self.widths(), width - self.least_width()
        widths = [w + spare // len(widths) + (k < spare % len(widths)) for k, w in enumerate(widths)]
        layout = {"data_aligns": self.aligns, "colwidths": widths, "colsep": "  ", "header_align": "r"}
        rules = {"table_dec_above": "=", "table_dec_below": "="}
        headers = self.headers and [escape(name) for name in self.headers]
        rows = [[escape(cell) for cell in row] for row in self.rows]
        return SimpleTable(rows, headers=headers, title=self.title, txt_fmt=layout | rules)

    def latex(self) -> str:
        """A booktabs table. SimpleTable's own would put the header into a separate one."""

        def line(cells: list[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        head = [line(self.headers), r"\midrule"] if self.headers else []
        body = [r"\toprule", *head, *map(line, self.rows), r"\bottomrule"]
        return "\n".join([rf"\begin{{tabular}}{{{self.aligns}}}", *body, r"\end{tabular}"])


class Report(Summary):
    """Tables and notes. `tables` holds the plain ones, as on any statsmodels summary."""

    def __init__(self, blocks: list[Block], notes: list[str]) -> None:
        super().__init__()
        self._blocks, self._width = blocks, max(_WIDTH, *(block.least_width() for block in blocks))
        self._notes = [f"[{k}] {note}" for k, note in enumerate(notes, start=1)]
        self.tables = [block.table(self._width) for block in blocks]
        wrapped = (
            textwrap.fill(note, self._width, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False)
            for note in self._notes
        )
        self.extra_txt = "\n".join(["Notes:", *wrapped])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        texts = [table.as_text().splitlines() for table in self.tables]
        lines = texts[0] + [line for text in texts[1:] for line in text[1:]]  # neighbours share a rule
        return "\n".join([*(line.rstrip() for line in lines), "", self.extra_txt])

    def as_html(self) -> str:
        def escape(text: str) -> str:
            return html.escape(text, quote=False).replace("$", "<span>$</span>")  # keeps MathJax from pairing them

        tables = (block.table(self._width, escape).as_html() for block in self._blocks)
        return "\n".join([*tables, f"<p>Notes:<br/>{'<br/>'.join(map(escape, self._notes))}</p>"])

    def as_latex(self) -> str:
        parts = [rf"\textbf{{{self._blocks[0].title}}}", *(block.latex() for block in self._blocks)]
        notes = " \\newline\n".join(["Notes:", *(note.translate(_LATEX) for note in self._notes)])
        return "\n".join([r"\begin{center}", "\n\n\\medskip\n".join(parts), r"\end{center}", "", notes])
