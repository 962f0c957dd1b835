"""What an experiment has to say, and the page that says it."""

import base64
import io
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from leastbias.readers import write_table
from leastbias.reproduction import paper
from leastbias.reproduction.verdicts import TO_CONFIRM, TO_REFUTE, Claim, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 110


class Cell(NamedTuple):
    """Our value and its standard error, and the paper's value where it gives one."""

    value: float
    error: float
    paper: float | None = None


@dataclass(frozen=True)
class Table:
    """`header` starts with the title of the column of row labels."""

    name: str
    caption: str
    header: Sequence[str]
    rows: Mapping[str, Sequence[Cell]]


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    figure: "Figure"

    @cached_property
    def png(self) -> bytes:
        file = io.BytesIO()
        self.figure.savefig(file, format="png", dpi=_DPI)
        return file.getvalue()


@dataclass(frozen=True)
class Section:
    """One experiment's part of the report. All of its text is plain text.

    `failure` says why the experiment has nothing to show, if it could not be finished.
    """

    title: str
    paragraphs: Sequence[str]
    claims: Sequence[Claim]
    exhibits: Sequence[Table | Picture]
    notices: Sequence[str] = field(default_factory=list)
    failure: str = ""


def with_error(value: float, error: float) -> str:
    """Return a value to the digits that its error supports.

    >>> with_error(0.061234, 0.0052), with_error(38.41, 1.2), with_error(-0.0001, 0.03)
    ('0.061 ± 0.005', '38.4 ± 1.2', '0.00 ± 0.03')
    """
    if not math.isfinite(value):
        return "none"
    if error == 0:
        text = f"{value:.3g}"
    elif not 1e-7 < error < math.inf:
        text = f"{value:.2g} ± {error:.1g}".replace("inf", "∞")
    else:
        digits = max(0, -math.floor(math.log10(error / 2)))
        text = f"{value:z.{digits}f} ± {error:.{digits}f}"
    return text.replace("-", "−")


def write(sections: Mapping[str, Section], out: Path, *, about: str) -> Path:
    """Write report.html, which needs no other file, and its figures and tables beside it."""
    style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    body = "\n".join(_section(name, section, out) for name, section in sections.items())
    page = out / "report.html"
    page.write_text(
        f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>The paper, reproduced by leastbias</title><style>{style}</style></head>
<body><h1>The paper, reproduced by leastbias</h1>
<p><cite>{paper.TITLE}</cite>, by {paper.CITATION}.</p><p class="aside">{escape(about)}</p>
{_summary(sections)}
{body}
</body></html>
""",
        encoding="utf-8",
    )
    write_table(
        out / "verdicts.csv",
        ["experiment", "claim", "source", "check", "value", "standard_error", "wanted", "verdict"],
        [
            [name, claim.statement, claim.source, c.label, c.value, c.error, c.wanted, c.verdict]
            for name, section in sections.items()
            for claim in section.claims
            for c in claim.checks
        ],
        overwrite=True,
    )
    return page


def _summary(sections: Mapping[str, Section]) -> str:
    tallies = []
    for source, who in (("paper", "The paper's claims"), ("leastbias", "Ours")):
        claims = [c for section in sections.values() for c in section.claims if c.source == source]
        counts = Counter(claim.verdict for claim in claims)
        badges = " ".join(_badge(v, f"{v}: {counts[v]}") for v in Verdict if counts[v])
        tallies.append(f"<p>{who}: {badges}</p>" if claims else "")
    tallies += [_failure(section, section.title) for section in sections.values()]
    rows = "".join(
        f'<tr><th colspan="2"><a href="#{escape(name)}">{escape(section.title)}</a></th></tr>'
        + "".join(
            f"<tr><td>{_statement(claim)}</td><td>{_badge(claim.verdict)}</td></tr>"
            for claim in section.claims
        )
        for name, section in sections.items()
    )
    return f"""<h2>Verdicts</h2>{"".join(tallies)}<table class="summary">{rows}</table>
<p class="aside">The paper states most claims in words, so the ranges that stand for them are ours.
A check holds if its value is inside the range by {TO_CONFIRM} standard errors, and fails if it is
outside by {TO_REFUTE}. A claim holds if all its checks do, and not if any fails. Every ± is one
standard error.</p>"""


def _section(name: str, section: Section, out: Path) -> str:
    parts = [
        _failure(section, "It"),
        *(f"<p>{escape(text)}</p>" for text in section.paragraphs),
        *(f'<p class="notice">{escape(text)}</p>' for text in section.notices),
        *(_table(e, out) if isinstance(e, Table) else _picture(e, out) for e in section.exhibits),
        *map(_claim, section.claims),
    ]
    return f'<h2 id="{escape(name)}">{escape(section.title)}</h2>\n' + "\n".join(parts)


def _failure(section: Section, subject: str) -> str:
    if not section.failure:
        return ""
    text = f"{subject} failed, so its claims have no verdicts: {section.failure}"
    return f'<p class="notice fails">{escape(text)}</p>'


def _badge(verdict: Verdict, text: str | None = None) -> str:
    return f'<span class="badge {verdict.name.lower()}">{text or verdict}</span>'


def _statement(claim: Claim) -> str:
    return ("" if claim.source == "paper" else "<b>Ours:</b> ") + escape(claim.statement)


def _claim(claim: Claim) -> str:
    rows = "".join(
        f"<tr><td>{escape(check.label)}</td><td>{with_error(check.value, check.error)}</td>"
        f"<td>{escape(check.wanted)}</td><td>{_badge(check.verdict)}</td></tr>"
        for check in claim.checks
    )
    passed = sum(check.verdict == Verdict.HOLDS for check in claim.checks)
    remark = f'<p class="aside">{escape(claim.remark)}</p>' if claim.remark else ""
    return f"""<div class="claim"><p>{_badge(claim.verdict)} {_statement(claim)}</p>{remark}
<details><summary>Checks that hold: {passed} of {len(claim.checks)}</summary>
<div class="wide"><table><tr><th>Check</th><th>Measured</th><th>Wanted</th><th></th></tr>
{rows}</table></div></details></div>"""


def _table(table: Table, out: Path) -> str:
    write_table(
        out / f"{table.name}.csv",
        [table.header[0], "quantity", "value", "standard_error", "paper"],
        [
            [label, column, *cell]
            for label, cells in table.rows.items()
            for column, cell in zip(table.header[1:], cells, strict=True)
        ],
        overwrite=True,
    )
    header = "".join(f"<th>{escape(title)}</th>" for title in table.header)
    rows = "".join(
        f"<tr><th>{escape(label)}</th>{''.join(map(_cell, cells))}</tr>"
        for label, cells in table.rows.items()
    )
    return (
        f'<figure><figcaption>{escape(table.caption)}</figcaption><div class="wide">'
        f"<table><tr>{header}</tr>{rows}</table></div></figure>"
    )


def _cell(cell: Cell) -> str:
    theirs = ""
    if cell.paper is not None:
        digits = 2 if round(cell.paper, 2) == cell.paper else 5  # as the paper prints them
        theirs = f"<small>paper {cell.paper:.{digits}f}</small>".replace("-", "−")
    return f"<td>{with_error(cell.value, cell.error)}{theirs}</td>"


def _picture(picture: Picture, out: Path) -> str:
    (out / f"{picture.name}.png").write_bytes(picture.png)
    data, caption = base64.b64encode(picture.png).decode(), escape(picture.caption)
    return (
        f'<figure><img alt="{caption}" src="data:image/png;base64,{data}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
