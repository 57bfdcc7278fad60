"""Find spikes planted in the New York weather, beside a rolling median."""

import itertools

import numpy as np
import pandas as pd
from common import Table, span

import tensorly_mdtd as mdtd
from tensorly_mdtd.datasets import load_weather

SMOOTH = ["temp", "dewp", "humid", "pressure"]
SEEDS, N_SPIKES, RANK = (4, 5, 6), 40, 4
WINDOWS = 3, 5, 7, 11, 25
# The rolling median's one setting that did best on another seed.
WINDOW, DEVIATIONS = 5, 8


def spiked(
    table: pd.DataFrame, sizes: tuple[float, float], seed: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """Move some observed cells up or down, by ``sizes`` of their column's deviation."""
    rng, shifts = np.random.default_rng(seed), np.zeros(table.shape)
    places = rng.choice(np.flatnonzero(table.notna()), N_SPIKES, replace=False)
    shifts.flat[places] = rng.choice([-1, 1], N_SPIKES) * rng.uniform(*sizes, N_SPIKES)
    return table + shifts * table.std().to_numpy(), shifts != 0


def distances(table: pd.DataFrame, window: int, robust: bool) -> np.ndarray:
    """How far each cell is from a rolling median, in its column's usual distance."""
    misses = table - table.rolling(window, center=True, min_periods=1).median()
    scale = misses.abs().where(misses != 0).median() if robust else misses.std()
    return (misses / scale).abs().fillna(0).to_numpy()


def found_in_hindsight(table: pd.DataFrame, planted: np.ndarray, n_false: int) -> int:
    """The most that any window, scale and threshold finds, for so many false flags."""
    settings = itertools.product(WINDOWS, (False, True))
    scores = (distances(table, *setting) for setting in settings)
    return max(np.sum(s[planted] > np.sort(s[~planted])[-n_false - 1]) for s in scores)


def counts(table: pd.DataFrame, planted: np.ndarray, seed: int) -> list[int]:
    """Hits and false flags of each method. Ours add the median's hits in hindsight."""
    flags = distances(table, WINDOW, False) > DEVIATIONS
    found = [flags[planted].sum(), flags[~planted].sum()]
    for model in (
        mdtd.dictionary_parafac(table, RANK, loss="huber", random_state=seed),
        mdtd.MDTDImputer(random_state=seed).fit(table),
    ):
        hits = planted[tuple(mdtd.find_outliers(model, table))]
        n_false = np.sum(~hits)
        found += [hits.sum(), n_false, found_in_hindsight(table, planted, n_false)]
    return found


def weather() -> Table:
    """Found + false flags, of 120 spikes over three seeds. Real faults count as false.

    "Tuned" is what the rolling median finds with no more false flags than the column
    before, if its settings are chosen for each table with the spikes known.
    """
    whole = load_weather()
    tables = {
        "Four smooth": whole[SMOOTH],
        "With wind and rain": whole[[*SMOOTH, "wind_speed", "precip"]],
        "All nine": whole,
    }
    yield "Variables", "Spikes", "Rolling median", "Model", "Tuned", "Imputer", "Tuned"
    for (name, table), sizes in itertools.product(tables.items(), [(1, 3), (3, 6)]):
        totals = np.sum([counts(*spiked(table, sizes, s), s) for s in SEEDS], axis=0)
        peer, model, imputer = (f"{totals[i]} + {totals[i + 1]}" for i in (0, 2, 5))
        yield name, span(sizes), peer, model, totals[4], imputer, totals[7]
