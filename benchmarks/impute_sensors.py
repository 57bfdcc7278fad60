"""Fill tables of sensors and counts, beside what users would do instead."""

import tracemalloc
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
import pandas as pd
import scipy.io
from common import Table, Unavailable, clone, rmse, scratch, text, timed
from sensor_cases import CASES, Case, air_quality, walks
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from tensorly.decomposition import parafac

from tensorly_mdtd import MDTDImputer, impute, load, save
from tensorly_mdtd.datasets import load_flights, load_weather


def cases() -> Iterator[tuple[str, Case]]:
    return ((name, read()) for name, read in CASES.items())


def fills() -> Table:
    """The frame and its graph, and nothing else."""
    yield "Case", "MAE", "RMSE", "Seconds", "Covered", "pandas MAE", "RMSE", "Ratio"
    for name, case in cases():
        imputer = MDTDImputer(case.dictionaries(), random_state=0)
        filled, seconds = timed(imputer.fit_transform, case.given)
        ours, lines = case.errors(filled), case.errors(case.interpolated())
        covered = f"{case.coverage(*imputer.interval()):.0%}"
        yield name, *ours, seconds, covered, *lines, f"{ours[1] / lines[1]:.2f}"


def graphs() -> Table:
    """The same calls with the graph and without."""
    yield "Case", "MAE", "With the graph", "RMSE", "With the graph"
    for name, case in cases():
        if atoms := case.dictionaries():
            pairs = zip(
                case.errors(impute(case.given, random_state=0)),
                case.errors(impute(case.given, atoms, random_state=0)),
                strict=True,
            )
            cells = [(a, f"{text(b)} ({b / a - 1:+.1%})") for a, b in pairs]
            yield name, *cells[0], *cells[1]


def peers() -> Table:
    """scikit-learn's defaults, on standardised columns. Silent sensors get the mean."""
    yield "Case", "``IterativeImputer``", "Seconds", "``KNNImputer``", "Seconds"
    for name, case in cases():
        (scaled, undo), cells = standardised(case), []
        for peer in (IterativeImputer(random_state=0), KNNImputer()):
            peer.set_params(keep_empty_features=True)
            filled, seconds = timed(peer.fit_transform, scaled)
            cells += [case.errors(undo(filled))[1], seconds]
        yield name, *cells


def standardised(case: Case) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    given = case.given
    centres, sizes = (
        part.fillna(part.mean()).to_numpy() for part in (given.mean(), given.std())
    )
    return (given.to_numpy() - centres) / sizes, lambda values: values * sizes + centres


def neural(window: int = 48, stride: int = 12, epochs: int = 30) -> Table:
    """PyPOTS's SAITS, trained on overlapping windows whose fills are averaged."""
    if find_spec("pypots") is None:
        raise Unavailable("PyPOTS is not installed")
    import torch
    from pypots.imputation import SAITS

    yield "Case", "SAITS", "Seconds"
    for name, case in cases():
        scaled, undo = standardised(case)
        starts = np.unique(
            [*range(0, len(scaled) - window, stride), len(scaled) - window]
        )
        rows = starts[:, None] + np.arange(window)
        torch.manual_seed(0)
        sizes = {
            "n_layers": 2,
            "d_model": 128,
            "n_heads": 4,
            "d_k": 32,
            "d_v": 32,
            "d_ffn": 128,
        }
        # Short tables have few windows, and get as many more epochs.
        n_epochs = epochs * max(720 // len(rows), 1)
        model = SAITS(window, scaled.shape[1], **sizes, epochs=n_epochs, verbose=False)
        seconds = timed(model.fit, {"X": scaled[rows]})[1]
        totals = np.zeros(scaled.shape)
        np.add.at(totals, rows, model.impute({"X": scaled[rows]}))
        filled = undo(totals / np.bincount(rows.ravel())[:, None])
        yield name, case.errors(filled)[1], seconds


def scaling() -> Table:
    """The random walks, beside a masked parafac fit and at ten times the length."""
    given = walks().given
    options = {
        "mask": given.notna().to_numpy(float),
        "init": "random",
        "tol": 0,
        "random_state": 0,
    }
    peer = min(
        timed(parafac, given.fillna(0).to_numpy(), 10, **options)[1] for _ in range(3)
    )
    yield "Rows", "Seconds", "Cost", "Peak MB"
    for length in (2000, 20_000, 200_000):
        given = walks(length=length).given
        seconds = min(timed(impute, given, random_state=0)[1] for _ in range(2))
        tracemalloc.start()
        impute(given, random_state=0)
        yield length, seconds, seconds / peer, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()


def counts() -> Table:
    """A fifth of the cells hidden. The sampling error is that of the hidden total."""
    seconds, *people = np.loadtxt(
        clone("sociopatterns") / "assets/data/workplace_InVS15_tij.dat.gz",
        int,
        unpack=True,
    )
    people = np.unique(people, return_inverse=True)[1].reshape(2, -1)
    contacts = tallied(
        *np.hstack([people, people[::-1]]),
        np.tile((seconds - seconds.min()) // 3600, 2),
    )
    table = load_flights()
    keys = table.dest, table.carrier, table.date
    flights = tallied(*(pd.factorize(key, sort=True)[0] for key in keys))
    yield "Counts", "Total", "Sampling error", "RMSE", "RMSE of zeros", "Seconds"
    for name, truth in (("Contacts", contacts), ("Flights", flights)):
        hidden = np.random.default_rng(0).random(truth.shape) < 0.2
        filled, spent = timed(impute, np.where(hidden, np.nan, truth), random_state=0)
        total = truth[hidden].sum()
        blur = float(np.linalg.norm(truth[hidden] - filled[hidden]) / total)
        errors = (rmse(guess, truth, hidden) for guess in (filled, 0 * truth))
        yield name, f"{filled[hidden].sum() / total:.3f}", f"{blur:.1%}", *errors, spent


def tallied(*indices: np.ndarray) -> np.ndarray:
    tensor = np.zeros([index.max() + 1 for index in indices])
    np.add.at(tensor, indices, 1)
    return tensor


def weather() -> Table:
    """Nine variables in their own units at three airports, with a fifth hidden."""
    truth = load_weather()
    hidden = np.random.default_rng(0).random(truth.shape) < 0.2
    imputer = MDTDImputer(random_state=0)
    filled = imputer.fit_transform(truth.mask(hidden))
    (lower, upper) = imputer.interval()
    scored = hidden & truth.notna()
    lines = truth.mask(hidden).interpolate(limit_direction="both")
    inside = (lower <= truth) & (truth <= upper)
    errors = [(fill - truth).abs() for fill in (filled, lines)]
    for error in errors:
        error["wind_dir"] = np.minimum(error["wind_dir"], 360 - error["wind_dir"])
    for turn in (-360, 360):
        turned = (lower <= truth + turn) & (truth + turn <= upper)
        inside["wind_dir"] |= turned["wind_dir"]
    ours, theirs, covered = (
        table.astype(float)[scored].mean().groupby("variable").mean()
        for table in (*errors, inside)
    )
    yield "Variable", "MAE", "Of interpolation", "Covered"
    for name in ours.index:
        yield f"``{name}``", ours[name], theirs[name], f"{covered[name]:.0%}"


def service() -> Table:
    """Fit without the scored months; save, load, and fill each month alone."""
    case = air_quality()
    months = case.given.index.month
    imputer = MDTDImputer(case.dictionaries(), random_state=0)
    fit_seconds = timed(
        imputer.fit, case.given.mask(np.tile(months % 3 == 0, (36, 1)).T)
    )[1]
    with scratch(0.1) as folder:
        save(path := folder / "imputer.npz", imputer)
        imputer, size = load(path), path.stat().st_size
    filled, lower, upper, slowest = case.given, case.given, case.given, 0.0
    for rows in (months == month for month in (3, 6, 9, 12)):
        filled[rows], seconds = timed(imputer.transform, case.given[rows])
        lower[rows], upper[rows] = imputer.interval(tensor=case.given[rows])
        slowest = max(slowest, seconds)
    yield "MAE", "RMSE", "Covered", "Seconds to fit", "For a month", "File, MB"
    covered = f"{case.coverage(lower, upper):.0%}"
    yield *case.errors(filled), covered, fit_seconds, slowest, size / 1e6


def forecasts() -> Table:
    """The last day, from all those before it."""
    path = clone("transdim") / "datasets/Hangzhou-data-set/tensor.mat"
    metro = scipy.io.loadmat(path)["tensor"]
    yield "Table", "Forecast", "Last value", "Last day", "Last week", "Ratio", "Covered"
    ratios = []
    for name, table, day in (
        ("Roads", CASES["Roads, points"]().truth, 288),
        ("Brittany", CASES["Brittany, outages"]().truth, 24),
        ("Hangzhou", pd.DataFrame(metro.reshape(len(metro), -1).T.astype(float)), 108),
    ):
        past, truth = table[:-day].to_numpy(), table[-day:].to_numpy()
        imputer = MDTDImputer(random_state=0).fit(table[:-day])
        week = past[-7 * day : -6 * day] if len(past) >= 7 * day else np.nan
        guesses = imputer.forecast(day).to_numpy(), past[-1], past[-day:], week
        errors = [float(np.mean((guess - truth) ** 2) ** 0.5) for guess in guesses]
        lower, upper = (end.to_numpy() for end in imputer.interval(steps=day))
        ratios.append(errors[0] / np.nanmin(errors[1:]))
        covered = np.mean((lower <= truth) & (truth <= upper))
        yield name, *errors, ratios[-1], f"{covered:.0%}"
    yield "Geometric mean", "", "", "", "", np.exp(np.mean(np.log(ratios)))
