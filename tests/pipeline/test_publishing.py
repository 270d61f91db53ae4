"""A verdict in the ledger comes from a comparison, and a user's text stays text."""

import html
import math
import re
import subprocess
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

from levelcross.publishing import CheckFailed, Paper, literal, plot_estimate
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
    paper.derived("(3)", "step")
    paper.compare("not a statement", 1j, 1j)
    paper.finish()
    assert (tmp_path / "ledger.csv").read_text().splitlines() == [
        "place,statement,verdict,checked_against,error",
        "(1),mean,holds,library; closed form,0.001",
        "(2),tail,corrected,library,0",
        "(3),step,derived,,",
    ]
    assert len(paper.shown) == 1
    assert "3 statements" in paper.shown[0]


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


def test_with_a_users_parameters_only_a_fragile_formula_may_miss_and_it_says_so(start, tmp_path):
    paper = start("user")
    paper.check("(31)", "density", 1, 1, against="library", fragile="it cancels")
    paper.check("(31)", "density", math.nan, 1, against="library", fragile="it cancels")
    assert "it cancels" in paper.shown[0]
    with pytest.raises(CheckFailed):
        paper.check("(1)", "claim", 1, 2, against="library")
    paper.finish()
    (row,) = pd.read_csv(tmp_path / "ledger.csv").itertuples()
    assert row.verdict == "skipped"
    assert "it cancels" in row.checked_against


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
        "(20),error,$a$,$b$,no,Take unit jobs.,0.75001,0.75",
        "(7),misprint,$x$,$-x$,yes,,,",
    ]


def test_an_output_cannot_replace_another_or_leave_its_folder(start):
    paper, frame = start(), pd.DataFrame({"x": [1]})
    paper.table(frame, "once", "")
    for name in ["once", "../outside"]:
        with pytest.raises(ValueError, match=name):
            paper.table(frame, name, "")


def test_a_table_keeps_an_index_that_means_something(start, tmp_path):
    paper = start()
    paper.table(pd.DataFrame({"x": [1 / 3]}, index=pd.Index([5], name="n")), "named", "")
    paper.table(pd.DataFrame({"x": [1 / 3]}, index=[5]), "unnamed", "")
    assert (tmp_path / "named.csv").read_text() == "n,x\n5,0.333333333333\n"
    assert (tmp_path / "unnamed.csv").read_text() == "x\n0.333333333333\n"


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
    assert csv_table(frame).splitlines()[2:] == ["'=1+1", "-5%"]


def test_a_latex_table_too_large_for_a_page_wraps_and_breaks_but_keeps_its_numbers_whole():
    frame = pd.DataFrame({"statement": ["a long claim " * 10] * 50, "error": 1e-15})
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
