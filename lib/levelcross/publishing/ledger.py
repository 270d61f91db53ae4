"""The account of a paper's statements and of its errors."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from levelcross.publishing.markup import latex_table, markdown_table

# When a statement has several entries, its row takes the verdict that comes last here.
VERDICTS = {
    "derived": "The statement is not checked by code. It is a definition, or the text explains or quotes it.",
    "holds": "The statement was computed as it stands, and an independent method agrees.",
    "extended": "The statement is more general than the paper's, and an independent method agrees with it.",
    "corrected": "The printed statement needs a correction. An independent method agrees with the corrected form.",
    "skipped": "The statement could not be checked with these parameters.",
}
NOT_CHECKED = "not checked by code"
HOW_TO_READ = (
    "Each check compares our formula with an independent method. "
    "The last column gives the largest difference between the two results. "
    "For a quantity that is larger than 1, the column gives the relative difference. "
    "A difference below 1e-10 is shown as 1e-10. "
    "In a comparison with a simulation, the difference is sampling error."
)
FROM_EXTRACTION = "The slip may have arisen when our copy of the paper was converted to text."
MINOR_KINDS = ["inherited error", "misprint", "wording", "scope"]
_KINDS_IN_WORDS = {"scope": "missing condition"}
LEDGER = ["place", "statement", "verdict", "checked_against", "error"]
ERRATA = ["place", "kind", "printed", "read_as", "extraction", "counterexample", "printed_value", "true_value"]


def place_name(place: str) -> str:
    """A spreadsheet would read "(16)" as -16.

    >>> place_name("(16)"), place_name("§3")
    ('Eq. (16)', 'Sec. 3')
    """
    return re.sub(r"^(?=\(\w*\.?\d)", "Eq. ", re.sub("§+ ?", "Sec. ", str(place)))


def ledger_table(entries: list[tuple[Any, ...]]) -> pd.DataFrame:
    """One row for each (place, statement), in order of first mention, with its worst error and its cells."""
    frame = pd.DataFrame(entries, columns=[*LEDGER, "cell"])
    table = frame.groupby(["place", "statement"], sort=False, as_index=False).agg(
        verdict=("verdict", lambda verdicts: max(verdicts, key=list(VERDICTS).index)),
        checked_against=("checked_against", lambda routes: "; ".join(dict.fromkeys(filter(None, routes)))),
        error=("error", "max"),
    )
    # ledger.csv is also read on its own, with no table of verdicts beside it.
    table.loc[table["verdict"] == "derived", "checked_against"] = NOT_CHECKED
    # The cells that check a statement come before any that only mention it.
    cells: dict[tuple[str, str], list[Any]] = {}
    for place, statement, *_, cell in sorted(entries, key=lambda entry: entry[2] == "derived"):
        cells.setdefault((place, statement), []).append(cell)
    rows = zip(table["place"], table["statement"], strict=True)
    return table.assign(cells=pd.Series([list(dict.fromkeys(cells[row])) for row in rows], dtype=object))


def ledger_records(ledger: pd.DataFrame) -> list[dict[Any, Any]]:
    """The rows in a form that JSON can hold, with each cell as its prompt number."""
    records = ledger.to_dict("records")
    for record in records:
        record["cells"] = [cell.number for cell in record["cells"]]
        record["error"] = None if pd.isna(record["error"]) else record["error"]
    return records


def ledger_text(ledger: pd.DataFrame) -> str:
    """The ledger as a running notebook shows it. In JupyterLab each row links to its cells."""
    addresses = [[cell.id and f"#cell-id={cell.id}" for cell in cells] for cells in ledger["cells"]]
    return with_folded_rows(ledger_summary(ledger), ledger_rows(ledger, addresses))


def with_folded_rows(summary: str, rows: str) -> str:
    return f"{summary}\n\n<details>\n<summary>The full ledger</summary>\n\n{HOW_TO_READ}\n\n{rows}\n\n</details>"


def ledger_rows(ledger: pd.DataFrame, addresses: Sequence[Sequence[str | None]]) -> str:
    """The ledger as a Markdown table, in which the place of each row links to that row's `addresses`."""
    places = []
    for place, row_addresses in zip(ledger["place"], addresses, strict=True):
        texts = [re.sub(r"[\[\]]", r"\\\g<0>", place), *["also here"] * len(row_addresses)]
        links = [f"[{text}]({address})" for text, address in zip(texts, filter(None, row_addresses), strict=False)]
        places.append(", ".join(links) or place)
    header = ["Place", "Statement", "Verdict", "Checked against", "Error"]
    return markdown_table(ledger.assign(place=places)[LEDGER].set_axis(header, axis=1), header)


def ledger_summary(ledger: pd.DataFrame) -> str:
    counts = ledger["verdict"].value_counts()
    rows = [(verdict, counts[verdict], meaning) for verdict, meaning in VERDICTS.items() if verdict in counts]
    table = markdown_table(pd.DataFrame(rows, columns=["Verdict", "Statements", "Meaning"]))
    return f"The ledger lists {len(ledger)} statement{'s' * (len(ledger) != 1)}.\n\n{table}"


def ledger_latex(ledger: pd.DataFrame) -> str:
    """The ledger as a LaTeX table, followed by the meaning of each verdict that it uses."""
    used = [verdict for verdict in VERDICTS if verdict in set(ledger["verdict"])]
    meanings = " ".join(rf"\textit{{{verdict}}}: {VERDICTS[verdict]}" for verdict in used)
    table = latex_table(ledger, ["place", "statement", "checked_against"])
    return rf"{table}\par\noindent{{\footnotesize What each verdict says of a statement. {meanings}\par}}" + "\n"


def erratum_text(row: dict[Any, Any]) -> str:
    caveat = f" {FROM_EXTRACTION}" * (row["extraction"] == "yes")
    wrong = row["printed_value"]
    right = row["true_value"]
    digits = next(n for n in range(4, 17) if f"{wrong:.{n}g}" != f"{right:.{n}g}")
    return (
        f"**{row['place']}, as printed.** {row['printed']}{caveat}\n\n**Corrected.** {row['read_as']}\n\n"
        f"**Counterexample.** {row['counterexample']} The printed form gives **{wrong:.{digits}g}**; "
        f"the true value is **{right:.{digits}g}**."
    )


def errata_latex(errata: pd.DataFrame) -> str:
    """The errata in three columns, since a page has no room for eight."""
    rows = []
    for row in errata.to_dict("records"):
        caveat = f" ({FROM_EXTRACTION})" * (row["extraction"] == "yes")
        remedy = row["read_as"]
        if row["kind"] == "error":
            remedy += (
                f" Counterexample: {row['counterexample']} The printed form gives {row['printed_value']:.7g}; "
                f"the true value is {row['true_value']:.7g}."
            )
        rows.append((f"{row['place']}: {row['kind']}", row["printed"] + caveat, remedy))
    header = ["place", "printed", "read as"]
    return latex_table(pd.DataFrame(rows, columns=header), header)


def minor_points_text(points: pd.DataFrame) -> str:
    """The minor points as a Markdown table."""
    caveats = points["extraction"].map({"yes": f" ({FROM_EXTRACTION})", "no": ""})
    shown = points.assign(read_as=points["read_as"] + caveats, kind=points["kind"].replace(_KINDS_IN_WORDS))
    header = ["Place", "Kind", "What the paper says", "Correction"]
    return markdown_table(shown[ERRATA[:4]].set_axis(header, axis=1), header)
