"""Text and tables as Markdown, LaTeX and CSV. Text that may come from a user never becomes markup."""

import re
from collections.abc import Callable, Collection

import pandas as pd

TEX_NAMES = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}


def literal(text: object) -> str:
    """Markdown that shows `text` exactly as it is, in code font. Use it for a law given as text.

    >>> literal("jobs_*.csv:size")
    '` jobs_*.csv:size `'
    """
    line = " ".join(str(text).splitlines())
    fence = "`" * (1 + max(map(len, re.findall("`+", line)), default=0))
    return f"{fence} {line} {fence}"


def escape_markdown(text: str) -> str:
    """Like `literal`, but in the font of the prose."""
    text = re.sub(r"[\\`*_{}\[\]<>|$&~#:@]", lambda match: f"&#{ord(match[0])};", text)
    # MathJax reads the page after entities are decoded, but finds no delimiter across two elements.
    return re.sub("&#(36|92);", r"<span>\g<0></span>", text)


def escape_tex(text: str) -> str:
    return re.sub(
        r"[\\~^<>|&%$#_{}]",
        lambda m: rf"\text{TEX_NAMES[m[0]]}{{}}" if m[0] in TEX_NAMES else rf"\{m[0]}",
        text,
    )


def is_error_column(name: object) -> bool:
    """Whether a column shows rounding error, which differs between machines."""
    return re.search(r"(^|[_ ])error$", str(name), re.IGNORECASE) is not None


def markdown_table(frame: pd.DataFrame, markdown: Collection[str] = (), digits: int = 6) -> str:
    """A pipe table. The header and the columns in `markdown` are the author's; other cells are text."""

    def authored(text: str) -> str:
        return _around_maths(text, lambda s: s.replace("|", "&#124;"), lambda s: re.sub(r"\\?\|", _bar, s))

    header, *rows = _cells(frame, markdown, digits, authored, escape_markdown)
    rule = ["--:" if side == "r" else ":--" for side in _alignment(frame)]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def latex_table(frame: pd.DataFrame, markdown: Collection[str] = (), digits: int = 6) -> str:
    """A table to ``\\input`` in a manuscript. One that is too wide for a page wraps, and a long one breaks."""
    cells = _cells(frame, markdown, digits, lambda text: _around_maths(text, escape_tex, str), escape_tex)
    columns, wide = (
        _alignment(frame),
        sum(max(map(_printed_length, column)) + 2 for column in zip(*cells, strict=True)) > 72,
    )
    long = len(cells) > 40 or sum(len(cell) for row in cells for cell in row) > 1500
    if wide:
        columns = _wrapping_columns(columns, cells)
        # TeX would break a number after its minus sign.
        cells = [[re.sub(r"^[-\d.e+]+$", r"\\mbox{\g<0>}", cell) for cell in row] for row in cells]
    # The braces stop a leading [ or * from being read as an option of the line break before it.
    header, *rows = (re.sub(r"^(?=[\[*])", "{}", " & ".join(row)) + r" \\" for row in cells)
    kind, rule = ("longtable", r"\midrule\endhead") if long else ("tabular", r"\midrule")
    lines = [rf"\begin{{{kind}}}{{{columns}}}", r"\toprule", header, rule, *rows, r"\bottomrule", rf"\end{{{kind}}}"]
    if wide:
        lines = [r"{\footnotesize\setlength{\tabcolsep}{3pt}\renewcommand{\arraystretch}{1.25}%", *lines, "}"]
    return "\n".join([*lines, ""])


def csv_table(frame: pd.DataFrame) -> str:
    """Twelve digits (two for errors), and no cell that a spreadsheet would take for a formula."""
    cells = _cells(frame, (), 12, str, lambda text: re.sub(r"^(?=[=@]|[+-].*[(|])", "'", text))
    return pd.DataFrame(cells).to_csv(index=False, header=False, lineterminator="\n")


def _cells(
    frame: pd.DataFrame,
    markdown: Collection[str],
    digits: int,
    authored: Callable[[str], str],
    plain: Callable[[str], str],
) -> list[list[str]]:
    def cell(column: object, value: object) -> str:
        if pd.isna([value]).all():
            return ""
        if pd.api.types.is_float(value) or pd.api.types.is_complex(value):
            return format(value, ".2g" if is_error_column(column) else f".{digits}g")
        return (authored if column in markdown else plain)(" ".join(str(value).splitlines()))

    rows = [list(map(cell, frame.columns, row)) for row in frame.itertuples(index=False)]
    return [[authored(str(column)) for column in frame.columns], *rows]


def _alignment(frame: pd.DataFrame) -> str:
    return "".join("r" if dtype.kind in "iufc" else "l" for dtype in frame.dtypes)


def _printed_length(tex: str) -> int:
    return len(re.sub(r"[$^_{}]", "", re.sub(r"\\[A-Za-z]+", "x", tex)))


def _wrapping_columns(alignment: str, cells: list[list[str]]) -> str:
    """Each column gets room for its longest word, and a share of what is left of a line of 80 letters."""
    columns = list(zip(*cells, strict=True))
    least = [2.5 + max(map(_printed_length, " ".join(column).split()), default=0) for column in columns]
    wanted = [max(min(max(map(_printed_length, c)), 200) - n, 1) for c, n in zip(columns, least, strict=True)]
    spare = max(80 - sum(least), 0) / sum(wanted)
    widths = [n + spare * more for n, more in zip(least, wanted, strict=True)]
    ragged = {"l": r"\raggedright", "r": r"\raggedleft"}
    return "".join(
        rf">{{{ragged[side]}\arraybackslash}}p{{\dimexpr {width / sum(widths):.4f}\linewidth - 2\tabcolsep}}"
        for side, width in zip(alignment, widths, strict=True)
    )


def _around_maths(text: str, prose: Callable[[str], str], maths: Callable[[str], str]) -> str:
    return "".join((maths if i % 2 else prose)(part) for i, part in enumerate(re.split(r"(\$[^$]+\$)", text)))


def _bar(match: re.Match[str]) -> str:
    return r"\vert " if match[0] == "|" else r"\Vert "
