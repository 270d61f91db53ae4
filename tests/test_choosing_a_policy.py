"""What the notebook on choosing a policy relies on, against plain recursions, and its run on a user's trace."""

import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pipeline.conftest import Project

import levelcross as lc

ROOT = Path(__file__).parents[1]
TRACE = ROOT / "notebooks" / "data" / "azure_llm_conversation_2023.csv"
ARRIVALS, SIZES = lc.read_column(TRACE, "TIMESTAMP"), lc.read_column(TRACE, "GeneratedTokens")
GAPS = np.diff(ARRIVALS, prepend=0)
RATE, SPEED = (len(ARRIVALS) - 1) / ARRIVALS[-1], 1600
TRAFFIC = {"arrival_rate": RATE, "service": lc.Empirical(SIZES)}
SERVER = lc.MG1(**TRAFFIC, speed=SPEED)


def published(name):
    return pd.read_csv(ROOT / "figures" / "choosing_a_policy" / f"{name}.csv", index_col=0)


def lindley_wait(gaps, sizes, speed=SPEED):
    backlog, total = 0.0, 0.0
    for gap, size in zip(gaps.tolist(), sizes.tolist(), strict=True):
        backlog = max(backlog - speed * gap, 0.0)
        total += backlog
        backlog += size
    return total / len(sizes) / speed


def replayed_wait(gaps, sizes):
    return lc.replay(SERVER, gaps.cumsum(), sizes).waiting.mean().value


def test_the_model_gives_the_pollaczek_khinchine_wait_of_0_41_seconds():
    formula = RATE * np.mean(SIZES**2) / (2 * SPEED * (SPEED - RATE * SIZES.mean()))
    assert SERVER.waiting.mean() == pytest.approx(formula, rel=1e-6)
    assert formula == pytest.approx(0.41, abs=0.005)


def test_the_replay_gives_lindleys_wait_of_0_64_seconds():
    assert replayed_wait(GAPS, SIZES) == pytest.approx(lindley_wait(GAPS, SIZES), rel=1e-10)
    assert lindley_wait(GAPS, SIZES) == pytest.approx(0.64, abs=0.005)


def test_shuffling_gaps_and_sizes_brings_the_wait_down_to_0_43_seconds():
    rng = np.random.default_rng(0)
    records = [(rng.permutation(GAPS), rng.permutation(SIZES)) for _ in range(100)]
    waits = [replayed_wait(*record) for record in records]
    assert waits == pytest.approx([lindley_wait(*record) for record in records], rel=1e-10)
    # One shuffle has a standard deviation near 0.03: five standard errors, and the rounding of 0.43.
    assert np.mean(waits) == pytest.approx(0.43, abs=0.02)
    assert max(waits) < lindley_wait(GAPS, SIZES)


def test_shuffling_only_the_gaps_or_only_the_sizes_lengthens_the_wait():
    rng, recorded = np.random.default_rng(0), lindley_wait(GAPS, SIZES)
    assert np.mean([replayed_wait(rng.permutation(GAPS), SIZES) for _ in range(100)]) > 1.1 * recorded
    assert np.mean([replayed_wait(GAPS, rng.permutation(SIZES)) for _ in range(100)]) > 1.1 * recorded


@pytest.mark.parametrize("rule", ["workload-dependent", "adaptable"])
def test_the_published_replay_follows_from_the_published_settings(rule):
    slow, fast, threshold = published("best_settings").loc[rule].iloc[:3]
    backlog, energy, found, offered = 0.0, 0.0, [], RATE * SIZES.mean()
    for size, gap in zip(SIZES, np.diff(ARRIVALS, append=math.inf), strict=True):
        found.append(backlog)
        backlog += size
        slows_at = 0 if rule == "adaptable" and backlog > threshold else threshold
        time_fast = min(gap, max(backlog - slows_at, 0) / fast)
        time_slow = min(gap - time_fast, min(backlog, slows_at) / slow)
        backlog = max(backlog - fast * time_fast - slow * time_slow, 0)
        energy += time_fast * (fast / offered) ** 3 + time_slow * (slow / offered) ** 3

    row = published("replay").loc[rule]
    assert row["99th percentile (tokens)"] == pytest.approx(np.quantile(found, 0.99, method="inverted_cdf"))
    assert row["power"] == pytest.approx(energy * RATE / len(SIZES))


def model(rule, slow, fast, threshold, traffic=TRAFFIC):
    if rule == "workload-dependent":
        return lc.MG1(**traffic, speed=lc.Steps([threshold], [slow, fast]))
    if rule == "adaptable":
        return lc.AdaptableSpeed(**traffic, thresholds=[threshold], speeds=[slow, fast])
    return lc.DelayedSpeedUp(**traffic, speed=slow, fast_speed=fast, threshold=threshold, setup_rate=1)


@pytest.mark.parametrize("rule", ["workload-dependent", "adaptable", "delayed"])
def test_the_published_speeds_are_the_whole_numbers_nearest_to_the_promise(rule):
    slow, fast, threshold = published("best_settings").loc[rule].iloc[:3]
    slower, faster = (model(rule, slow + change, fast + change, threshold).workload for change in (-0.5, 0.5))
    assert slow % 1 == fast % 1 == 0
    assert slower.sf(round(SERVER.workload.ppf(0.99))) > 0.01 > faster.sf(round(SERVER.workload.ppf(0.99)))


def test_the_published_delayed_policy_has_the_published_power():
    row = published("best_settings").loc["delayed"]
    slow, fast, threshold = row.iloc[:3]
    queue = model("delayed", slow, fast, threshold)

    # The notebook gets the time at each speed from the balance of work; the model integrates its fast stage.
    shares = np.array([queue.workload.sf(0) - queue.fraction_fast, queue.fraction_fast])
    assert row["power"] == pytest.approx(shares @ (np.array([slow, fast]) / (RATE * SIZES.mean())) ** 3, rel=1e-5)


def test_a_users_own_trace_gets_its_own_answers(tmp_path):
    project = Project(tmp_path / "checkout")
    shutil.copy(ROOT / "notebooks" / "choosing_a_policy.py", project / "notebooks")
    rng = np.random.default_rng(1)
    gaps, sizes = rng.exponential(0.25, 2000).round(3), rng.exponential(320, 2000).round(1)
    record = pd.DataFrame({"When": gaps.cumsum(), "Bytes": sizes})
    project.write("mine/log.csv", record.to_csv(sep=";", decimal=",", index=False))
    project.write("mine/my.yaml", "trace: log.csv\ntime_column: when\nsize_column: bytes\nbacklog_target: 6000\n")

    assert "Warning" not in project.make("choosing_a_policy", "PARAMS=mine/my.yaml")

    tables = project / "build/runs/my/choosing_a_policy"
    settings, waits = (pd.read_csv(tables / f"{name}.csv", index_col=0) for name in ("best_settings", "shuffles"))
    rate, speed = 1 / gaps[1:].mean(), settings.loc["constant"].iloc[0]
    formula = rate * np.mean(sizes**2) / (2 * speed * (speed - rate * sizes.mean()))
    assert waits.loc["model"].iloc[0] == pytest.approx(formula, rel=1e-6)
    assert waits.loc["recorded order"].iloc[0] == pytest.approx(lindley_wait(gaps, sizes, speed))
    assert settings["power"].idxmax() == "constant"
    traffic = {"arrival_rate": rate, "service": lc.Empirical(sizes)}
    best = model("adaptable", *settings.loc["adaptable"].iloc[:3], traffic)
    assert best.workload.ppf(0.99) == pytest.approx(6000, rel=0.005)  # the speeds are rounded
    assert not (project / "figures").exists()
