"""Simulating a model, or replaying a record through it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from levelcross.common.checks import integer, number
from levelcross.common.errors import UnstableError
from levelcross.laws import Deterministic, Exponential
from levelcross.models import GM1, FiniteDam, Model, Queue
from levelcross.simulation.estimates import Estimate, Tally
from levelcross.simulation.plans import Plan, Result, plan_for
from levelcross.simulation.process import STEPS_PER_CUSTOMER, Process, Record, Stretch, generator
from levelcross.simulation.samples import Sample
from levelcross.simulation.trust import FINE_BATCHES, Trust

BLOCKS = 2**12  # a long run's totals are kept in at least this many parts, to be grouped into batches
LEAST_BLOCK = 8  # customers; a short run has fewer blocks
MOST_KEPT = 2**22  # observations of each result of a simulation: 34 MB, or twice that with weights
MOST_CUSTOMERS = 10**10  # some ten minutes' worth
WARM_UP = 16  # the run is this many times as long as its warm-up, which so lasts four batches
LEAST_CEILING = 50  # in jobs; few busy periods of an unstable queue come back from there
LEAST_CYCLES = 100  # that reach the ceiling at load 1, where each such takes about its square in customers
ANY_LOAD = "cycle_maximum", "busy_period"


class Scalar(NamedTuple):
    """A scalar result. It is judged each time that it is read, and so warns each time."""

    trust: Trust
    kind: str


class Entries(Mapping):
    """A result with an `Estimate` for each mode, or for each pair of modes."""

    def __init__(self, trust: Trust, kind: str, places: dict[Any, int]) -> None:
        self._trust, self._kind, self._places = trust, kind, places

    def __getitem__(self, key: Any) -> Estimate:
        if key not in self._places:
            raise KeyError(f"{self._trust.name} has no entry {key!r}; it has {', '.join(map(repr, self._places))}")
        return self._trust.scalar(self._kind, self._places[key])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __repr__(self) -> str:
        return repr(dict(self))


@dataclass
class Experiment:
    """A model with its input. The same seed gives the same path, so costly results can wait for a second pass."""

    model: Any
    customers: int
    seed: int
    record: Record | None = None
    options: dict[str, Any] = field(default_factory=dict)  # of the plan

    def __post_init__(self) -> None:
        self._found: dict[str, Any] = {}
        self._trusts: dict[str, Trust] = {}

    def start(self, unstable: UnstableError | None = None) -> "Run":
        """Run the path, for all results that do not wait to be asked for."""
        plan = self._plan()
        every = plan.results()
        if unstable and not set(ANY_LOAD) <= set(every):
            raise unstable
        self._observe(plan, every, ANY_LOAD if unstable else [name for name in every if not every[name].on_demand])
        results: dict[str, Any] = {name: Reading(self, name) for name in every if name.isidentifier()}
        if unstable:
            results |= {name: UnstableError(*unstable.args) for name in results if name not in ANY_LOAD}
        elif isinstance(self.model, Queue):
            results["workload_in"] = partial(_workload_in, self)
            results.setdefault("lost_fraction", Estimate(0.0, 0.0))
        elif isinstance(self.model, FiniteDam) and not self.record:
            results["workload_at"] = partial(_workload_at, self)
            results["workload_at_exponential_time"] = partial(_workload_at_exponential_time, self)
        elif isinstance(self.model, GM1):
            plain = replace(self, model=replace(self.model, setup=None, first_service=None))
            results.setdefault("decay_rate", Reading(plain, "decay_rate"))
        return Run(self.model, self.customers, self.seed, results)

    def read(self, name: str) -> Any:
        """One result, for which the path is run again if need be."""
        if name not in self._found:
            every = (plan := self._plan()).results()
            if same_as := every[name].same_as:
                trust = self._trusts[same_as[0]]
                trust = replace(trust, name=name, tally=trust.tally.divided(same_as[1]))
                self._found[name] = every[name].kind(trust, math.inf, self.record.blur if self.record else 0.0)
            else:
                self._observe(plan, every, [name])
        found = self._found[name]
        return found.trust.scalar(found.kind) if isinstance(found, Scalar) else found

    def took_time(self, mode: int) -> bool:
        return bool(self._trusts["mode_fractions"].tally.tops[:, mode].any())

    def _plan(self) -> Plan:
        rng = generator(self.seed, stream=int("horizon" in self.options))
        return plan_for(self.model, rng, record=self.customers if self.record else 0, **self.options)

    def _observe(self, plan: Plan, every: dict[str, Result], names: Iterable[str]) -> None:
        process = Process(plan.rules, plan.rng, self.customers, noise=0 if self.record else self.customers**-0.5)
        results = {name: every[name] for name in names}
        tallies = {name: trust.tally for name, trust in self._trusts.items()} | self._tally(process, results)
        is_simulated, witness = self.record is None, next(iter(tallies.values()))
        usual, doubt = (plan.tails(process, tallies), plan.doubt(process, tallies)) if is_simulated else ([], None)
        for name, result in results.items():
            tails = [tail for tail in ([result.tail] if result.tail else usual) if tail.draws]
            trust = self._trusts[name] = Trust(name, tallies[name], witness, is_simulated, tails, doubt)
            if result.keys is not None:
                self._found[name] = Entries(trust, result.kind, result.keys)
            elif trust.tally.is_scalar:
                self._found[name] = Scalar(trust, result.kind)
            else:
                blur = self.record.blur * (1 if result.is_time else process.table.slowest) if self.record else 0.0
                self._found[name] = result.kind(trust, result.ceiling, blur)

    def _tally(self, process: Process, results: dict[str, Result]) -> dict[str, Tally]:
        rng, most = generator(self.seed, stream=2), math.inf if self.record else MOST_KEPT
        room, blocks = STEPS_PER_CUSTOMER * self.customers, np.clip(self.customers / LEAST_BLOCK, FINE_BATCHES, BLOCKS)
        tallies = {n: Tally(rng, 0 if isinstance(r.kind, str) else most, room, r.entries) for n, r in results.items()}
        for path, counts in self._stretches(process):
            share = len(path.jobs.found) / self.customers
            for name, result in results.items():
                seen = result.observe(path)  # also in the warm-up, as an observer may carry customers over
                if counts:
                    tallies[name].add(seen, math.ceil(blocks * share) or 1, share)
        for tally in tallies.values():
            tally.close()
        return tallies

    def _stretches(self, process: Process) -> Iterator[tuple[Stretch, bool]]:
        """The path, and whether each stretch of it counts."""
        if self.record:
            for path in process.replay(self.record):
                path.steps.duration[np.isnan(path.steps.age)] = 0  # the time before the first arrival
                yield path, True
        else:
            yield from ((path, False) for path in process.simulate(math.ceil(self.customers / WARM_UP), "warm-up"))
            yield from ((path, True) for path in process.simulate(self.customers, "simulating"))


class Reading(NamedTuple):
    """Where a run finds one of its results."""

    experiment: Experiment
    name: str


class Run:
    """What a simulation or a replay saw, under the names of the model's results.

    A distribution has the methods of the model's, and each gives an `Estimate`. A scalar result is an
    `Estimate` itself. `model`, `customers` and `seed` say what was run.
    """

    def __init__(self, model: Model, customers: int, seed: int, results: dict[str, Any]) -> None:
        self.model, self.customers, self.seed, self._results = model, customers, seed, results

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._results:
            raise AttributeError(f"this run has no result {name!r}; it has {', '.join(self._results)}")
        result = self._results[name]
        if isinstance(result, UnstableError):
            raise UnstableError(*result.args)
        return result.experiment.read(result.name) if isinstance(result, Reading) else result

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._results]

    def __repr__(self) -> str:
        names = [name for name, result in self._results.items() if not isinstance(result, UnstableError)]
        return f"<run of {self.model!r}: {self.customers:,} customers, seed {self.seed}; {', '.join(names)}>"


def simulate(model: Model, customers: int = 10**6, seed: int = 0) -> Run:
    """Run a model from its rules alone, and estimate each of its results.

    The queue starts empty, and a warm-up of another `customers / 16` comes first and is dropped. Standard errors come
    from 64 batch means, and allow for events too rare for the run. Reading a result gives an `AccuracyWarning` if the
    run is too short for them, or if the estimate has infinite variance. Of an unstable `MG1` or plain `GM1` only
    `cycle_maximum` and `busy_period` can be read. For a dam that starts full, `customers` counts independent paths.

    Examples
    --------
    In the M/M/1 queue at load 1/2 the mean wait is one mean job.

    >>> from levelcross import MG1, Exponential
    >>> wait = simulate(MG1(arrival_rate=0.5, service=Exponential(1)), customers=10**6).waiting.mean()
    >>> abs(wait.value - 1) < 5 * wait.stderr < 0.05
    True
    """
    customers, seed = integer("customers", customers, most=MOST_CUSTOMERS), integer("seed", seed, least=0)
    try:
        if isinstance(model, Model):
            model.require_steady_state()
    except UnstableError as error:
        ceiling = max(LEAST_CEILING, math.sqrt(customers / LEAST_CYCLES))
        return Experiment(model, customers, seed, options={"ceiling": ceiling}).start(error)
    return Experiment(model, customers, seed).start()


def replay(model: Model, arrivals: ArrayLike, sizes: ArrayLike, seed: int = 0) -> Run:
    """Apply a model's rules to recorded arrival times and job sizes, in their order and at any load.

    The queue starts empty and nothing is dropped. Shares of time run from the first arrival until the queue has
    emptied after the last, or come to rest. The `workload` of a `Queue` is the average over that time. Of the other
    models it is what the arrivals find. In the G/M/1 models a job takes its size divided by the service rate. A `Queue`
    must have one `Arrivals` rule, which holds in every mode. The seed is for all that the record does not hold:
    set-up times, first services, patience, the choice to join and changes of mode.

    The values are exact for the record, so a replay does not warn of its length. Its standard errors treat
    the record as part of a stationary stream, and are inf below 64 observations.

    Examples
    --------
    The three customers wait for 0, 2 and 1.

    >>> from levelcross import MG1
    >>> replay(MG1(arrival_rate=1, service=1), arrivals=[0, 1, 4], sizes=[3, 2, 1]).waiting.mean().value
    1.0
    """
    record = Record.of(arrivals, sizes)
    return Experiment(model, len(record.sizes), integer("seed", seed, least=0), record).start()


def _workload_in(experiment: Experiment, mode: str) -> Sample:
    modes = list(experiment.model.speeds)
    if mode not in modes:
        raise ValueError(f"mode must be one of {', '.join(map(repr, modes))}, not {mode!r}")
    if not experiment.took_time(modes.index(mode)):
        raise ValueError(f"the mode {mode!r} took no time in this run, so it has no workload")
    return experiment.read(f"workload_in({modes[modes.index(mode)]!r})")


def _workload_at(experiment: Experiment, time: float) -> Sample:
    horizon = Deterministic(number("time", time, zero=True))
    return replace(experiment, options={"horizon": horizon}).read("workload")


def _workload_at_exponential_time(experiment: Experiment, rate: float) -> Sample:
    return replace(experiment, options={"horizon": Exponential(rate)}).read("workload")
