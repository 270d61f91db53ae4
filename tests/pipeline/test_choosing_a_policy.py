"""The notebook on choosing a policy: its tables against a plain loop, and its advice on logs of several kinds."""

import math
import re
import shutil
from pathlib import Path

import jupytext
import nbformat
import numpy as np
import pandas as pd
import pytest

import levelcross as lc
from levelcross.policies.problem import BACKLOG, RESPONSE_TIME, Policy
from tests.pipeline.conftest import Project
from tests.policies.plain_loop import plain_loop
from tests.reference.case import require_trace

ROOT = Path(__file__).parents[2]
NOTEBOOK = ROOT / "notebooks" / "choosing_a_policy.py"
ABOVE = "requests above the target (%)"
EXAMPLE_PROMISE = RESPONSE_TIME, 2.5
WITHOUT_SET_UP = ["constant", "workload-dependent", "adaptable"]


def run_until(heading, **parameters):
    """The notebook's names, once its cells have run as far as a heading."""
    names, shown = {"__name__": "notebook"}, Shown()
    for cell in jupytext.read(NOTEBOOK).cells:
        if cell.cell_type == "markdown" and f"# {heading}" in cell.source:
            return names
        if cell.cell_type == "code":
            exec(cell.source, names)
            names.update(parameters if "parameters" in cell.metadata.get("tags", []) else {})
            names["recommendation"] = shown  # outside IPython, `display` gives nothing to update
    raise AssertionError(f"the notebook has no heading {heading!r}")


class Shown:
    def update(self, markdown):
        self.text = markdown.data


def logged(folder, arrivals, sizes):
    pd.DataFrame({"t": arrivals, "b": sizes}).to_json(folder / "log.jsonl", orient="records", lines=True)
    return {"trace": str(folder / "log.jsonl"), "time_column": "t", "size_column": "b"}


def published(name, folder=ROOT / "figures" / "choosing_a_policy"):
    return pd.read_csv(folder / f"{name}.csv", index_col=0)


def settings(row):
    """The slow speed, the fast speed and the threshold in a row of a table."""
    return [row.filter(like=name).iloc[0] for name in ("slow speed", "fast speed", "threshold")]


def looped(rule, row, whole, part=slice(None), **options):
    return plain_loop(rule, *settings(row), *(column[part] for column in whole), **options)


def power_and_share(rule, row, whole, promise, part=slice(None), exponent=3, **options):
    arrivals, sizes = whole
    rate = (len(arrivals) - 1) / (arrivals[-1] - arrivals[0])
    loop = looped(rule, row, whole, part, **options)
    quantity, target = promise
    values = loop.found if quantity == BACKLOG else loop.response_times
    return loop.energy(rate * sizes.mean(), exponent) * rate / len(values), 100 * np.mean(values > target)


def assert_row_is_what_a_plain_loop_gives(rule, row, *arguments, **options):
    expected = power_and_share(rule, row, *arguments, **options)
    assert [row["power"], row[ABOVE]] == pytest.approx(expected, rel=1e-6)


@pytest.fixture(scope="module")
def default():
    return run_until("The model's answer")


@pytest.mark.parametrize("rule", WITHOUT_SET_UP)
def test_the_published_replays_follow_from_the_published_settings(default, rule):
    record, promise = default["record"], EXAMPLE_PROMISE
    by_model = pd.concat([published("best_settings").loc[rule].iloc[:3], published("replay").loc[rule]])
    tuned_on_first, tuned_on_second = (row for _, row in published("unseen_halves").loc[rule].iterrows())

    assert_row_is_what_a_plain_loop_gives(rule, by_model, record, promise)
    assert_row_is_what_a_plain_loop_gives(rule, published("on_the_record").loc[rule], record, promise)
    for row, seen, unseen in [
        (tuned_on_first, slice(3000), slice(3000, None)),
        (tuned_on_second, slice(3000, None), slice(3000)),
    ]:
        assert_row_is_what_a_plain_loop_gives(rule, row, record, promise, unseen)
        assert 0.5 < power_and_share(rule, row, record, promise, seen)[1] <= 1
        raised = row[row.index.str.contains("speed \\(")] * row["speed factor needed"]
        power, share = power_and_share(rule, pd.concat([raised, row.filter(like="threshold")]), record, promise, unseen)
        assert power == pytest.approx(row["power then"], rel=1e-3) and share <= 1  # the speeds are rounded


@pytest.mark.parametrize("rule", WITHOUT_SET_UP)
def test_the_published_percentiles_follow_from_the_published_settings(default, rule):
    by_model = looped(rule, published("best_settings").loc[rule], default["record"])
    by_record = looped(rule, published("on_the_record").loc[rule], default["record"])
    # Of 6,000 requests, 60 may exceed the 99th percentile.
    expected = [np.sort(values)[-61] for values in (by_model.response_times, by_record.response_times, by_record.found)]
    assert published("response_times").loc[rule].iloc[1:].tolist() == pytest.approx(expected, rel=1e-6)


def test_the_published_shuffles_agree_with_replays_of_other_shuffles(default):
    rng, sizes, rate = np.random.default_rng(11), default["sizes"], default["arrival_rate"]
    gaps = np.diff(default["arrivals"], prepend=-1 / rate)
    queue = lc.MG1(arrival_rate=rate, service=1, speed=published("best_settings").iloc[0, 0])
    experiments = {
        "Poisson arrivals, sizes shuffled": lambda order: (rng.exponential(1 / rate, 6000), sizes[order]),
        "interarrival times and sizes shuffled": lambda order: (rng.permutation(gaps), sizes[order]),
        "shuffled as pairs": lambda order: (gaps[order], sizes[order]),
        "only interarrival times shuffled": lambda order: (gaps[order], sizes),
        "only sizes shuffled": lambda order: (gaps, sizes[order]),
    }
    for name, make in experiments.items():
        records = [make(rng.permutation(6000)) for _ in range(100)]
        waits = np.array([lc.replay(queue, between.cumsum(), work).waiting.mean().value for between, work in records])
        mean, low, high = published("shuffles").loc[name]
        assert abs(mean - waits.mean()) < 4 * waits.std() * math.sqrt(1 / 100 + 1 / 200)
        assert np.mean((low < waits) & (waits < high)) >= 0.85


def test_the_published_shedding_on_the_record_is_what_a_plain_loop_gives(default):
    arrivals, sizes = default["record"]
    for speed, row in published("shedding").iterrows():
        limit, backlog, admitted = 2.5 * speed, 0.0, []
        for gap, size in zip(np.diff(arrivals, prepend=0), sizes, strict=True):
            backlog = max(backlog - speed * gap, 0)
            by_kind = {
                "buffer that truncates": min(size, limit - backlog),
                "buffer that rejects": size * (backlog + size <= limit),
                "admission control": size * (backlog <= limit),
            }
            admitted.append(by_kind[row.limit])
            backlog += admitted[-1]
        kept = np.sum(admitted) / sizes.sum() if row.limit == "buffer that truncates" else np.mean(admitted == sizes)
        assert row["recorded order (%)"] == pytest.approx(100 * (1 - kept), rel=1e-6)


def test_the_published_delayed_policy_does_as_well_with_other_set_up_times(default):
    row, rng = published("on_the_record").loc["delayed"], np.random.default_rng(7)
    case = "delayed", row, default["record"], EXAMPLE_PROMISE
    draws = np.array([power_and_share(*case, delay=lambda: rng.exponential(default["setup"])) for _ in range(40)])
    # The notebook averages 20 draws, and we 40.
    error = draws.std(axis=0) * math.sqrt(1 / 20 + 1 / 40)
    assert np.all(np.abs(draws.mean(axis=0) - [row["power"], row[ABOVE]]) < 4 * error)


@pytest.mark.parametrize("rule", WITHOUT_SET_UP)
def test_the_published_choice_holds_with_no_speed_to_spare_and_beats_the_model(default, rule):
    row = published("on_the_record").loc[rule]
    slower = row * np.where(row.index.str.contains("speed"), 0.99, 1)
    record = default["arrivals"], default["sizes"]
    assert row[ABOVE] <= 1 < power_and_share(rule, slower, record, EXAMPLE_PROMISE)[1]
    assert row["power"] <= published("replay").loc[rule, "power then"] * (1 if rule == "constant" else 0.7)


def test_the_models_delayed_policy_draws_the_published_power(default):
    row = published("best_settings").loc["delayed"]
    slow, fast, threshold = settings(row)
    traffic = {"arrival_rate": default["arrival_rate"], "service": lc.Empirical(default["sizes"])}
    queue = lc.DelayedSpeedUp(**traffic, speed=slow, fast_speed=fast, threshold=threshold, setup_rate=1)

    # The notebook gets the time at each speed from the balance of work; the model integrates its fast stage.
    shares = np.array([queue.workload.sf(0) - queue.fraction_fast, queue.fraction_fast])
    assert row["power"] == pytest.approx(shares @ (np.array([slow, fast]) / default["r0"]) ** 3, abs=5e-5)


@pytest.mark.parametrize("rule", [*WITHOUT_SET_UP, "delayed"])
def test_a_tighter_target_costs_more_and_its_settings_keep_it_in_a_simulation(default, rule):
    rows = published("frontiers").loc[rule]
    assert rows.power.is_monotonic_decreasing
    slow, fast, threshold = settings(rows.iloc[0])
    policy = Policy(rule, slow, slow if rule == "constant" else fast, threshold, default["setup"])
    above = lc.simulate(default["problem"].queue(policy), 400_000, seed=5).sojourn.sf(2.5 / 2)
    # The settings were tuned on another run of this length, which has the same sampling error.
    assert abs(above.value - 0.01) < 4 * math.sqrt(2) * above.stderr < 0.005


@pytest.mark.parametrize(
    ("parameters", "load"),
    [({"exponent": 2.3}, 0.785), ({"size_column": "ContextTokens"}, 0.785), ({"load": 0.63}, 0.63)],
)
def test_a_parameter_file_with_no_target_promises_the_backlog_of_a_constant_speed(monkeypatch, parameters, load):
    monkeypatch.setenv("LEVELCROSS_PARAMETERS", "user")
    names = run_until("The model's answer", **parameters)
    quantity, target = names["promise"]
    queue = lc.MG1(arrival_rate=names["arrival_rate"], service=names["jobs"], speed=names["r0"] / load)
    assert quantity == BACKLOG
    assert queue.workload.sf(target) == pytest.approx(0.01, rel=0.01)  # the speed and the target are rounded


def test_only_the_made_up_example_promises_a_response_time_unasked(default, tmp_path):
    log = logged(tmp_path, *default["record"])
    assert default["promise"] == EXAMPLE_PROMISE
    assert run_until("The model's answer", **log)["promise"].quantity == BACKLOG
    assert run_until("The model's answer", backlog_target=4321.0, load=0.6)["promise"] == (BACKLOG, 4321)
    assert run_until("The model's answer", **log, response_target=1.7)["promise"] == (RESPONSE_TIME, 1.7)


@pytest.mark.slow
def test_a_poisson_log_with_no_header_ties_and_zeros_gets_its_own_answers_first(tmp_path):
    project = Project(tmp_path / "checkout")
    shutil.copy(NOTEBOOK, project / "notebooks")
    rng = np.random.default_rng(1)
    milliseconds = 1_700_000_000 + rng.exponential(23, 3000).cumsum().round()
    sizes = rng.exponential(320, 3000).round(1) * (rng.random(3000) > 0.1)
    project.write("mine/log.csv", pd.DataFrame([sizes, milliseconds]).T.to_csv(header=False, index=False))
    values = "trace: log.csv", "time_column: 1", "size_column: 0", "backlog_target: 4300", "exponent: 2.4"
    project.write("mine/my.yaml", "\n".join([*values, "setup_time: 0", "shuffles: 50", "customers: 300000"]))

    assert "Warning" not in project.make("choosing_a_policy", "PARAMS=mine/my.yaml")

    folder = project / "build/runs/my/choosing_a_policy"
    on_record = published("on_the_record", folder)
    for rule, row in on_record.iterrows():
        assert_row_is_what_a_plain_loop_gives(rule, row, (milliseconds, sizes), (BACKLOG, 4300), exponent=2.4)
    assert len(on_record) == 4 and on_record[ABOVE].max() <= 1
    speed = published("best_settings", folder).loc["constant"].iloc[0]
    wait = plain_loop("constant", speed, speed, 0, milliseconds, sizes).found.mean() / speed
    assert published("shuffles", folder).loc["recorded order"].iloc[0] == pytest.approx(wait, rel=1e-6)

    cells = nbformat.read(folder / "choosing_a_policy.ipynb", as_version=4).cells
    said = [out.data.get("text/markdown", "") for cell in cells for out in cell.get("outputs", []) if "data" in out]
    assert f"Use the {on_record.power.idxmin()} policy" in said[0]
    assert "a fair guide" in said[0] and "no guide" not in "".join(said)
    assert not (project / "figures").exists()


def test_the_recommendation_follows_the_definitions_and_is_given_once():
    page = (ROOT / "figures" / "choosing_a_policy" / "README.md").read_text(encoding="utf-8")
    text = re.sub("```.*?```", "", page, flags=re.DOTALL)
    assert max(text.index(term) for term in ["**policy**", "**power**", "**replay**"]) < text.index("**Use the")
    assert text.count("Leave a margin") == 1


def test_the_model_is_called_no_guide_to_the_made_up_bursts():
    page = (ROOT / "figures" / "choosing_a_policy" / "README.md").read_text(encoding="utf-8")
    assert "The Poisson model is no guide" in page[: page.index("## The trace")]


@pytest.mark.slow
def test_arrivals_like_clockwork_get_a_speed_that_keeps_up_and_no_faith_in_the_model(tmp_path):
    sizes = np.random.default_rng(2).uniform(5, 9, 900)
    names = run_until("More from the model", **logged(tmp_path, 0.37 * np.arange(900), sizes))
    assert "no guide" in names["recommendation"].text and "The record is short" in names["recommendation"].text
    assert all(policy.fast > sizes.mean() / 0.37 for policy in names["by_record"].values())


@pytest.mark.slow
def test_a_gap_in_the_response_times_at_the_99th_percentile_fails_no_check(tmp_path):
    # Exactly 1% of the requests are large, so a simulation's percentile may be that of either kind.
    arrivals = np.random.default_rng(3).exponential(1.3, 300).cumsum()
    log = logged(tmp_path, arrivals, np.where(np.arange(300) % 100 == 7, 53.0, 1.1))
    assert len(run_until("Does the model's answer hold", **log, response_target=0.013)["simulated"]) == 4


@pytest.mark.slow
def test_clumps_that_no_speed_can_serve_get_no_recommendation(tmp_path):
    # The last 30 of each 60 requests at one instant find more than the target, however fast the server is.
    log = logged(tmp_path, np.repeat(7.0 * np.arange(5), 60), np.tile([1.2, 1.4], 150))
    names = run_until("More from the model", **log, backlog_target=38.0)
    assert "No policy keeps the promise" in names["recommendation"].text
    assert len(names["on_record"]) == 4 and names["on_record"].isna().all(axis=None)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"trace": "nowhere/azure_llm_conversation_2023.csv"}, "make trace"),
        ({"size_column": "bytes"}, "no trace is given"),
        ({"where": {"status": "200"}}, "no trace is given"),
        ({"exponent": 1}, "exponent must be above 1"),
        ({"load": 1.2}, "load must be from"),
        ({"backlog_target": 0}, "backlog_target must be from"),
        ({"response_target": 0}, "response_target must be from"),
        ({"response_target": math.nan}, "response_target must be from"),
        ({"response_target": 1.3, "backlog_target": 4100}, "response_target and backlog_target"),
        ({"response_target": 1.3, "load": 0.7}, "response_target and load"),
        ({"setup_time": -1}, "setup_time"),
    ],
)
def test_bad_parameters_are_refused_with_the_cause(parameters, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        run_until("The model's answer", **parameters)


def test_where_and_the_date_column_reach_the_log_and_its_timestamps_give_seconds(tmp_path):
    moments = pd.Timestamp("2024-05-06 09:00") + pd.to_timedelta(617 * np.arange(600), "s")
    columns = {"day": moments.date, "at": moments.time, "metric": ["bytes", "users"] * 300, "value": [7, 900] * 300}
    pd.DataFrame(columns).to_csv(tmp_path / "log.csv", index=False)
    log = {"trace": str(tmp_path / "log.csv"), "time_column": "at", "size_column": "value"}
    names = run_until("The promise and", **log, where={"metric": "bytes"}, date="day")
    assert names["r0"] == pytest.approx(7 / 1234)
    assert names["time_unit"] == "s"


def test_times_that_are_plain_numbers_have_no_unit_whatever_the_file_is_called(tmp_path):
    path = tmp_path / "azure_llm_conversation_2023.csv"
    pd.DataFrame({"TIMESTAMP": 3 * np.arange(200), "GeneratedTokens": 2}).to_csv(path)
    assert run_until("The promise and", trace=str(path))["time_unit"] == "time unit"


@pytest.mark.slow
def test_on_the_real_trace_the_choice_holds_where_the_models_does_not():
    names = run_until("What is the promise worth", trace=str(require_trace()))
    assert names["replays"][ABOVE].min() > 2
    for rule in WITHOUT_SET_UP:
        assert_row_is_what_a_plain_loop_gives(rule, names["on_record"].loc[rule], names["record"], names["promise"])
    assert names["on_record"][ABOVE].max() <= 1
    assert names["on_record"].power.min() < names["replays"]["power then"].min()
