"""The account of a paper's statements: what was compared with what, and how far apart they were."""

from typing import Any

import numpy as np
import pandas as pd

# When a statement has several entries, its row takes the verdict that comes last here.
VERDICTS = ["derived", "holds", "corrected", "skipped"]


class CheckFailed(AssertionError):
    """Two routes to one result disagree."""


def measure(what: str, value: Any, reference: Any, atol: float, rtol: float, floor: float) -> float:
    """The largest difference, relative where the reference exceeds 1. Raises `CheckFailed` on a miss.

    Either side may be a simulation's estimate, or a list of them; five standard errors and `floor`
    are then allowed as well.
    """
    (ours, our_noise), (theirs, their_noise) = _split(value, floor), _split(reference, floor)
    if 0 in (ours.size, theirs.size) or (ours.shape != theirs.shape and 1 not in (ours.size, theirs.size)):
        raise ValueError(f"{what}: cannot compare values of shape {ours.shape} with {theirs.shape}")
    ours, theirs = np.broadcast_arrays(ours, theirs)
    with np.errstate(invalid="ignore"):
        distance = np.where(ours == theirs, 0, np.abs(ours - theirs))
    size = np.where(np.isfinite(theirs), np.abs(theirs), 0)
    allowed = np.broadcast_to(atol + rtol * size + np.hypot(our_noise, their_noise), distance.shape)
    missed = ~((distance <= allowed) & np.isfinite(allowed))
    if missed.any():
        at = np.flatnonzero(missed)[np.argmax(distance[missed])]
        where = f" at index {at} ({missed.sum()} of {missed.size} miss)" if missed.size > 1 else ""
        raise CheckFailed(
            f"{what}: {ours.flat[at]:.12g} against {theirs.flat[at]:.12g}{where}, "
            f"a difference of {distance.flat[at]:.2g} where {allowed.flat[at]:.2g} is allowed"
        )
    return float(np.max(distance / np.maximum(1, size)))


def _split(result: Any, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in a result, and how far chance may have moved each."""
    if hasattr(result, "stderr"):
        return np.asarray(result.value), 5 * np.asarray(result.stderr) + floor
    if isinstance(result, list | tuple) and any(hasattr(part, "stderr") for part in result):
        values, noise = zip(*(_split(part, floor) for part in result), strict=True)
        return np.array(values), np.array(noise)
    return np.asarray(result, dtype=complex if np.iscomplexobj(result) else float), np.zeros(np.shape(result))


def ledger_table(entries: list[tuple[str, str, str, str, float]]) -> pd.DataFrame:
    """One row for each (place, statement), in order of first mention, with its worst error."""
    frame = pd.DataFrame(entries, columns=["place", "statement", "verdict", "checked_against", "error"])
    return frame.groupby(["place", "statement"], sort=False, as_index=False).agg(
        verdict=("verdict", lambda verdicts: max(verdicts, key=VERDICTS.index)),
        checked_against=("checked_against", lambda routes: "; ".join(dict.fromkeys(filter(None, routes)))),
        error=("error", "max"),
    )
