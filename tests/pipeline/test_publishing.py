"""A verdict in the ledger comes from a comparison, and a user's text stays text."""

import html
import math
import re
import shutil
import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from IPython.core.interactiveshell import InteractiveShell
from IPython.utils.capture import capture_output
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

from levelcross.publishing import CheckFailed, Paper, literal, plot_estimate, rounding_bound
from levelcross.publishing.figures import caption_at
from levelcross.publishing.markup import csv_table, latex_table, markdown_table

AWKWARD = ["<b>x</b>", "a|b", "$x$ and $y$", "`code` ``", "[a](b)", r"\(x\) \\", "*a*_b_ &amp;"]


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Start a paper as the runner would, and keep the Markdown that it shows in `paper.shown`."""

    def start(parameters="default", **options):
        monkeypatch.setenv("LEVELCROSS_OUTPUT", str(tmp_path))
        monkeypatch.setenv("LEVELCROSS_PARAMETERS", parameters)
        paper = Paper("toy", **options)
        paper.shown = []
        paper.say = paper.shown.append
        return paper

    with matplotlib.rc_context():
        yield start


def estimate(value, stderr):
    low, high = np.subtract(value, 2 * stderr), np.add(value, 2 * stderr)
    return SimpleNamespace(value=value, stderr=stderr, interval=lambda level: (low, high))


def test_checks_of_one_statement_make_one_row_with_the_worst_error(start, tmp_path):
    paper = start()
    paper.derived("(1)", "mean")
    paper.check("(1)", "mean", [0.5, 200.2], [0.5, 200], against="library", rtol=0.01)
    paper.check("(1)", "mean", 0.5, 0.5 + 1e-12, against="closed form")
    paper.check("(2)", "tail", math.inf, math.inf, against="library", corrected=True)
    paper.check("§2", "overload", 2, 2)
    paper.check("§2", "overload", 3, estimate(3.01, 0.02), extended=True)
    paper.derived("(3)", "step")
    paper.compare("not a statement", 1j, 1j)
    paper.finish()
    assert (tmp_path / "ledger.csv").read_text().splitlines() == [
        "place,statement,verdict,checked_against,error",
        "Eq. (1),mean,holds,library; closed form,0.001",
        "Eq. (2),tail,corrected,library,1e-10",
        "Sec. 2,overload,extended,the library; simulation,0.0034",
        "Eq. (3),step,derived,not checked by code,",
    ]
    assert "4 statements" in paper.shown[-1]


@pytest.mark.parametrize(
    ("value", "reference", "options", "line"),
    [
        (0.07133, estimate(0.07145, 0.00031), {},
         "0.07133 by the formula, 0.07145 ± 0.00031 by simulation; they agree within 0.4 standard errors."),
        (1 / 3, 1 / 3 + 1e-14, {}, "0.333333 and 0.333333; they agree within 1e-10."),
        (2e-17, -1e-16, {}, "0 and 0; they agree within 1e-10."),
        ([0.1, 25, 3], [0.1, 25.0025, 3], {"rtol": 1e-3, "by": "(4)", "against": "a sum"},
         "25 by (4), 25.0025 by a sum; all 3 pairs agree within 0.0001 (relative)."),
        (2e-13, 2.02e-13, {"atol": 0, "rtol": 0.1}, "2e-13 and 2.02e-13; they agree within 0.01 (relative)."),
        (0.123456789, 0.12345, {"rounding": 2e-5}, "0.123 and 0.123; they agree within 2e-05."),
        (math.inf, math.inf, {}, "inf and inf; they agree within 1e-10."),
        (1 + 2j, 1 + 2j, {}, "1+2j and 1+2j; they agree within 1e-10 (relative)."),
    ],
)  # fmt: skip
def test_a_comparison_shows_one_line_with_both_values_and_their_gap(start, value, reference, options, line):
    paper = start()
    paper.compare("the share", value, reference, **options)
    with paper.quiet():
        paper.compare("the share", value, reference, **options)
    assert paper.shown == [f"✓ The share: {line}"]


def test_checks_that_are_gathered_show_one_line_with_the_largest_gap_of_each_method(start, tmp_path):
    paper = start()
    with paper.together("It is idle 37% of the time."):
        paper.check("(1)", "idle", 0.37, 0.3704, against="lc.Queue", atol=1e-3)
        with paper.together("An inner block joins the outer one."):
            paper.check("(2)", "idle", 0.37, 0.37, against="lc.Queue")
        paper.compare("idle", 0.37, estimate(0.3725, 0.002))
    with paper.together("It is busy otherwise."):
        paper.compare("busy", 0.63, 0.63, against="a sum")
    assert paper.shown == [
        "✓ It is idle 37% of the time. "
        "(3 checks: they agree with lc.Queue within 0.0004, and with simulation within 1.3 standard errors.)",
        "✓ It is busy otherwise. (1 check: it agrees with a sum within 1e-10.)",
    ]
    paper.finish()
    assert pd.read_csv(tmp_path / "ledger.csv")["place"].tolist() == ["Eq. (1)", "Eq. (2)"]


def test_a_sentence_gets_no_tick_unless_its_block_has_checks_and_all_of_them_pass(start):
    paper = start("user")
    with pytest.raises(ValueError, match="contains no check"), paper.together("Unchecked."):
        pass
    with pytest.raises(CheckFailed), paper.together("Wrong."):
        paper.compare("idle", 0.37, 0.73)
    with paper.together("Half checked."):
        paper.compare("idle", 0.37, 0.37)
        paper.compare("busy", 0.63, estimate(0.6, 0.4))
    assert "✓" not in "".join(paper.shown)
    paper.compare("a later check", 0.37, 0.37)
    assert paper.shown[-1].startswith("✓ A later check")


def test_every_form_of_the_ledger_says_that_a_derived_statement_is_not_checked(start, tmp_path, monkeypatch):
    monkeypatch.setenv("LEVELCROSS_FORMAT", "pdf")
    paper = start()
    paper.derived("(1)", "a step")
    paper.check("(2)", "the mean", 0.37, 0.37)
    paper.finish()
    assert "not checked by code" in (tmp_path / "ledger.csv").read_text()
    for text in [paper.shown[-1], (tmp_path / "ledger.tex").read_text()]:
        assert re.search("derived.*The statement is not checked by code", text)
        assert re.search("holds.*an independent method agrees", text)


def test_what_is_shown_and_saved_does_not_depend_on_rounding_noise(start, tmp_path):
    seen = []
    for noise in [0.0, 3e-16, -2e-13]:
        paper, values = start(), np.array([0.5**11, 0.5**10, 1 / 3]) * (1 + noise)
        paper.check("(1)", "claim", values, values * (1 + noise))
        paper.table(pd.DataFrame({"x": values, "error": abs(noise), "zero": noise * 0}), "table", "")
        paper.finish()
        seen.append([*paper.shown, *(file.read_text() for file in sorted(tmp_path.iterdir()))])
        for file in tmp_path.iterdir():
            file.unlink()
    assert seen[0] == seen[1] == seen[2]


@pytest.fixture
def shell():
    yield InteractiveShell.instance()
    InteractiveShell.clear_instance()


def test_running_a_cell_again_replaces_its_rows(shell, start, tmp_path):
    shell.user_ns["paper"] = paper = start()
    erratum = "paper.erratum('(5)', printed='', corrected='', counterexample='', printed_value={}, true_value=2)"
    for cell, code in [
        ("a", "paper.check('(1)', 'first', 1, 1.5, atol=1, against='old', corrected=True);" + erratum.format(3)),
        ("b", "paper.check('(2)', 'second', 1, 1)"),
        ("c", "paper.check('(3)', 'third', 1, 1)"),
        ("a", "paper.check('(1)', 'first', 1, 1, against='new');" + erratum.format(4)),
        ("c", "paper.check('(3)', 'third', 1, 2)"),
    ]:
        shell.run_cell(code, cell_id=cell)
    paper.finish()
    assert (tmp_path / "ledger.csv").read_text().splitlines()[1:] == [
        "Eq. (1),first,holds,new,1e-10",
        "Eq. (2),second,holds,the library,1e-10",
    ]
    assert pd.read_csv(tmp_path / "errata.csv")["printed_value"].tolist() == [4]


def test_a_cell_that_ends_in_a_comparison_shows_no_bare_number(shell, start):
    shell.user_ns["paper"] = start()
    with capture_output() as shown:
        error = shell.run_cell("paper.compare('claim', 0.25, 0.375, atol=1)").result
    assert error == 0.125
    assert "0.125" not in shown.stdout + str([output.data for output in shown.outputs])


@pytest.mark.parametrize(
    ("value", "reference"),
    [
        (1, 1 + 1e-8),
        (math.nan, math.nan),
        ([1, math.nan], [1, 1]),
        (1e300, math.inf),
        (math.inf, -math.inf),
        (1 + 1j, 1 - 1j),
        (1, estimate(1.0, math.nan)),
        (1, estimate(1.0, math.inf)),
    ],
)
def test_a_miss_fails_and_enters_no_verdict(start, tmp_path, value, reference):
    paper = start()
    with pytest.raises(CheckFailed, match=r"toy, \(1\), claim"):
        paper.check("(1)", "claim", value, reference, against="hand", fragile="it cancels")
    paper.finish()
    assert not (tmp_path / "ledger.csv").exists()


@pytest.mark.parametrize(("value", "reference"), [([], []), (np.ones((3, 1)), np.ones(3))])
def test_empty_or_mismatched_arrays_are_no_comparison(start, value, reference):
    with pytest.raises(ValueError, match="shape"):
        start().compare("claim", value, reference)


def test_a_simulation_is_allowed_five_standard_errors_and_the_floor(start):
    paper = start(customers=10_000)
    for simulated in [estimate(np.array([0, 0.0]), np.array([0.1, 0])), [estimate(0, 0.1), estimate(0, 0)]]:
        assert paper.compare("claim", [0.509, 0.009], simulated) == pytest.approx(0.509)
        for missed in [[0.511, 0], [0, 0.011]]:
            with pytest.raises(CheckFailed):
                paper.compare("claim", missed, simulated)


def test_the_floor_is_only_for_an_event_too_rare_to_have_a_standard_error(start):
    paper = start(customers=10_000)
    paper.compare("always seen", 0.995, estimate(1.0, 1e-4))
    with pytest.raises(CheckFailed):
        paper.compare("a short wait, well measured", 0.008, estimate(0.004, 1e-5))


@pytest.mark.parametrize(
    ("value", "reference", "options"),
    [
        (0.3, estimate(0.31, 0.04), {}),
        (0.3, estimate(math.nan, math.inf), {}),
        ([1e-3, 1e-4], estimate(np.zeros(2), np.zeros(2)), {}),
        (128, 0.3, {"rounding": 200}),
        (math.nan, 0.3, {"rounding": math.inf}),
    ],
)
def test_a_check_that_could_not_have_failed_is_no_pass(start, tmp_path, value, reference, options):
    paper = start("user", customers=10_000)
    with paper.quiet():
        paper.check("(1)", "claim", value, reference, **options)
    paper.finish()
    assert "Not checked" in paper.shown[0]
    assert pd.read_csv(tmp_path / "ledger.csv")["verdict"].tolist() == ["skipped"]


@pytest.mark.parametrize("parameters", ["default", "user", ""])
def test_only_a_computed_bound_excuses_a_miss(start, parameters):
    paper, large = start(parameters), math.exp(21.3)
    cancelled, bound = (large + 0.37) - large, rounding_bound(large + 0.37, large)
    paper.check("(31)", "density", cancelled, 0.37, rounding=bound)
    with pytest.raises(CheckFailed, match="it cancels"):
        paper.check("(31)", "density", cancelled, 0.37, fragile="it cancels")
    for wrong in [-cancelled, cancelled + 1e-3, math.nan]:
        with pytest.raises(CheckFailed):
            paper.check("(31)", "density", wrong, 0.37, rounding=bound, fragile="it cancels")


def test_under_make_a_figure_with_sliders_is_still(start, tmp_path):
    paper, drawn = start(), []
    paper.sliders(lambda name=0.7: drawn.append(name) or Figure(), "study", "A study.", name=(0.1, 0.9, 0.1))
    assert drawn == [0.7]
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")
    assert "vary this figure with sliders" in paper.shown[0]
    with pytest.raises(TypeError, match="laod"):
        paper.sliders(lambda load=0.7: Figure(), "other", "", laod=(0.1, 0.9, 0.1))


def test_an_erratum_needs_a_counterexample_whose_values_differ(start, tmp_path):
    paper = start()
    forms = {"printed": "$a$", "corrected": "$b$", "counterexample": "Take unit jobs."}
    for printed_value in [0.75 + 1e-12, math.nan]:
        with pytest.raises(CheckFailed, match="no counterexample"):
            paper.erratum("(20)", **forms, printed_value=printed_value, true_value=0.75)
    paper.erratum("(20)", **forms, printed_value=0.75001, true_value=0.75)
    assert "gives **0.75001**; the true value is **0.75**" in paper.shown[0]
    with pytest.raises(ValueError, match="kind"):
        paper.minor_points([("(7)", "error", "$x$", "$y$", False)])
    paper.minor_points([("(7)", "misprint", "$x$", "$-x$", True)])
    paper.finish()
    assert (tmp_path / "errata.csv").read_text().splitlines()[1:] == [
        "Eq. (20),error,$a$,$b$,no,Take unit jobs.,0.75001,0.75",
        "Eq. (7),misprint,$x$,$-x$,yes,,,",
    ]


def test_an_output_cannot_replace_another_or_leave_its_folder(start):
    paper, frame = start(), pd.DataFrame({"x": [1]})
    paper.table(frame, "once", "")
    for name in ["once", "../outside"]:
        with pytest.raises(ValueError, match=name):
            paper.table(frame, name, "")


def test_a_run_creates_its_folder_and_replaces_the_files_of_an_earlier_run(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LEVELCROSS_OUTPUT", "new/folder")
    paper = Paper("toy")
    monkeypatch.chdir(tmp_path.parent)
    paper.table(pd.DataFrame({"x": [1.7]}), "first", "")
    (tmp_path / "new/folder/second.csv").write_text("from an earlier run")
    paper.table(pd.DataFrame({"y": [2.3]}), "second", "")
    assert [file.read_text() for file in sorted(tmp_path.glob("new/folder/*"))] == ["x\n1.7\n", "y\n2.3\n"]


def test_a_miss_ends_with_its_hint(start):
    with pytest.raises(CheckFailed, match=r"is allowed\. Change the formula too$"):
        start().check("(1)", "mean", 0.37, 0.73, hint="Change the formula too")


def test_a_caption_never_quotes_starting_values_as_those_of_the_figure():
    starts, moved = {"load": 0.7, "price": 8}, {"load": 0.7, "price": 12}
    assert caption_at(lambda load, price: f"At {price}.", moved, starts) == "At 12."
    assert caption_at("At 8.", starts, starts) == "At 8."
    assert caption_at("At 8.", moved, starts) == (
        "This is drawn with `price` = 12. The caption for the starting values follows. At 8."
    )


@pytest.mark.parametrize("name", ["<idle>", "two\nlines", "a|b *c* [d](e)", "cost ($) or price ($)", "$5 to $7"])
def test_a_header_is_text_except_for_its_maths(name):
    frame = pd.DataFrame({name: [1], r"$\mu_1$ <b>": [2]})
    page = re.sub("</?span>", "", MarkdownIt().enable("table").render(markdown_table(frame)))
    shown = [html.unescape(cell) for cell in re.findall("<th [^>]*>([^<]*)</th>", page)]
    assert shown == [name.replace("\n", " "), r"$\mu_1$ <b>"]
    assert markdown_table(frame).count("$") == 2
    assert latex_table(frame).splitlines()[2].endswith(r"$\mu_1$ \textless{}b\textgreater{} \\")


def test_a_table_keeps_an_index_that_means_something(start, tmp_path):
    paper = start()
    paper.table(pd.DataFrame({"x": [1 / 3]}, index=pd.Index([5], name="n")), "named", "")
    paper.table(pd.DataFrame({"x": [1 / 3]}, index=[5]), "unnamed", "")
    assert (tmp_path / "named.csv").read_text() == "n,x\n5,0.3333333\n"
    assert (tmp_path / "unnamed.csv").read_text() == "x\n0.3333333\n"


def test_outside_make_nothing_is_written(start, tmp_path, monkeypatch):
    monkeypatch.delenv("LEVELCROSS_OUTPUT", raising=False)
    monkeypatch.chdir(tmp_path)
    paper = Paper("toy")
    paper.figure(Figure(), "empty", "")
    paper.derived("(1)", "step")
    paper.finish()
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("text", AWKWARD)
def test_a_users_text_is_shown_as_written(text):
    render = MarkdownIt().enable("table").render
    assert html.unescape(re.fullmatch("<p><code>([^<]*)</code></p>\n", render(literal(text)))[1]) == text
    page = re.sub("</?span>", "", render(markdown_table(pd.DataFrame({"law": [text]}))))
    assert html.unescape(re.search("<td[^>]*>([^<]*)</td>", page)[1]) == text


def test_a_users_text_is_no_command_in_latex_and_no_formula_in_a_spreadsheet():
    frame = pd.DataFrame({r"$\mu_1$ in %": [r"\input{a_b} $x$", "=1+1", "-5%"]})
    lines = latex_table(frame).splitlines()
    assert lines[2] == r"$\mu_1$ in \% \\"
    assert lines[4] == r"\textbackslash{}input\{a\_b\} \$x\$ \\"
    assert csv_table(frame).splitlines()[2:] == ["'=1+1", "'-5%"]


def test_a_spreadsheet_gets_numbers_as_numbers_and_all_else_as_text():
    frame = pd.DataFrame({"=A1": ["+x", "@y", " -z"], "-b": [-1.5e-7, -2, -math.inf], -0.5: [-3, "-", "a-b"]})
    assert csv_table(frame).splitlines() == ["'=A1,'-b,-0.5", "'+x,-1.5e-07,-3", "'@y,-2,'-", "' -z,-inf,a-b"]


def test_the_ledger_is_ascii(start, tmp_path):
    paper = start()
    paper.derived("§3", "Takács: \u03c1 ≤ 1 and $λ²x$")
    paper.finish()
    row = (tmp_path / "ledger.csv").read_text(encoding="ascii").splitlines()[1]
    assert row == r"Sec. 3,Takacs: $\rho$ $\le$ 1 and $ \lambda {}^{2} x$,derived,not checked by code,"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_no_character_in_a_table_stops_pdflatex(tmp_path):
    characters = [chr(code) for code in [*range(1, 0x2300), *range(0xFF00, 0xFF60), 0x6C34, 0x1D70C, 0x1F600]]
    rows = [" ".join(characters[start : start + 8]) for start in range(0, len(characters), 8)]
    frame = pd.DataFrame({"text": rows, "maths": ["$x$", *(f"${row}x$" if row > "\x7f" else "" for row in rows[1:])]})
    (tmp_path / "table.tex").write_text(latex_table(frame, ["maths"]), encoding="utf-8")
    document = (
        r"\documentclass{article}\usepackage{array,booktabs,longtable}\begin{document}\input{table}\end{document}"
    )
    (tmp_path / "main.tex").write_text(document)
    result = subprocess.run(["pdflatex", "-interaction=nonstopmode", "main"], cwd=tmp_path, capture_output=True)
    assert not re.findall(b"^! .*", result.stdout, re.MULTILINE)
    assert result.returncode == 0


def test_a_latex_table_too_large_for_a_page_wraps_and_breaks_but_keeps_its_numbers_whole():
    frame = pd.DataFrame({"statement": ["a long claim " * 10] * 50, "value": 1e-15})
    latex = latex_table(frame)
    assert r"\begin{longtable}" in latex
    assert latex.count(r"\mbox{1e-15}") == 50
    assert sum(map(float, re.findall(r"([\d.]+)\\linewidth", latex))) == pytest.approx(1, abs=1e-3)


def test_bars_in_maths_do_not_split_a_cell():
    assert markdown_table(pd.DataFrame({"$|x|$": [1]})).splitlines()[0] == r"| $\vert x\vert $ |"


@pytest.mark.parametrize(
    "simulated", [estimate(np.array([1.0, 3.0]), 0.25), [estimate(1.0, 0.25), estimate(3.0, 0.25)]]
)
def test_an_estimate_is_drawn_with_its_interval(simulated):
    ax = Figure().subplots()
    plot_estimate(ax, [10, 20], simulated)
    assert np.array(ax.collections[0].get_segments()).tolist() == [
        [[10, 0.5], [10, 1.5]],
        [[20, 2.5], [20, 3.5]],
    ]


def test_the_library_alone_imports_nothing_for_publishing():
    code = "import sys, levelcross; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"levelcross.publishing", "IPython", "matplotlib"} & set(modules)
