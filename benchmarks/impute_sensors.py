"""Fill tables of sensors and counts, beside what users would do instead.

    python benchmarks/impute_sensors.py FOLDER [fills peers neural ...]

The other parts are graphs, scaling, counts, weather, service and forecasts.
``sensor_cases.py`` says what FOLDER holds; ``forecasts`` also needs transdim there.
``neural`` needs PyPOTS, which no extra installs.
"""

import argparse
import tempfile
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from common import describe_machine, rmse, row, timed
from sensor_cases import CASES, Case, air_quality, new_york, walks
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from tensorly.decomposition import parafac

from tensorly_mdtd import MDTDImputer, impute, load, save


def cases(folder: Path) -> Iterator[tuple[str, Case]]:
    return ((name.ljust(18), read(folder)) for name, read in CASES.items())


def fills(folder: Path) -> None:
    """The frame and its graph, and nothing else."""
    row(
        "case".ljust(18),
        "MAE",
        "RMSE",
        "pandas MAE",
        "RMSE",
        "ratio",
        "covered",
        "seconds",
    )
    for name, case in cases(folder):
        imputer = MDTDImputer(case.dictionaries(), random_state=0)
        filled, seconds = timed(imputer.fit_transform, case.given)
        ours, lines = case.errors(filled), case.errors(case.interpolated())
        row(
            name,
            *ours,
            *lines,
            ours[1] / lines[1],
            case.coverage(*imputer.interval()),
            seconds,
        )


def graphs(folder: Path) -> None:
    """The same calls without the graph."""
    for name, case in cases(folder):
        if case.dictionaries():
            row(name, *case.errors(impute(case.given, random_state=0)))


def peers(folder: Path) -> None:
    """scikit-learn's defaults, on standardised columns. Silent sensors get the mean."""
    row("case".ljust(18), "peer".ljust(16), "MAE", "RMSE", "seconds")
    for name, case in cases(folder):
        scaled, undo = standardised(case)
        for peer in (IterativeImputer(random_state=0), KNNImputer()):
            filled, seconds = timed(
                peer.set_params(keep_empty_features=True).fit_transform, scaled
            )
            row(
                name, type(peer).__name__.ljust(16), *case.errors(undo(filled)), seconds
            )


def standardised(case: Case) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    given = case.given
    centres, sizes = (
        part.fillna(part.mean()).to_numpy() for part in (given.mean(), given.std())
    )
    return (given.to_numpy() - centres) / sizes, lambda values: values * sizes + centres


def neural(folder: Path, window: int = 48, stride: int = 12, epochs: int = 30) -> None:
    """PyPOTS's SAITS, trained on overlapping windows whose fills are averaged."""
    import torch
    from pypots.imputation import SAITS

    for name, case in cases(folder):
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
        row(
            name,
            "SAITS",
            *case.errors(undo(totals / np.bincount(rows.ravel())[:, None])),
            seconds,
        )


def scaling(folder: Path) -> None:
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
    row("length", "seconds", "x parafac", "peak MB")
    for length in (2000, 20_000, 200_000):
        given = walks(length=length).given
        seconds = min(timed(impute, given, random_state=0)[1] for _ in range(2))
        tracemalloc.start()
        impute(given, random_state=0)
        row(length, seconds, seconds / peer, tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()


def counts(folder: Path) -> None:
    """A fifth of the cells hidden. The sampling error is that of the hidden total."""
    seconds, *people = np.loadtxt(
        folder / "sociopatterns/assets/data/workplace_InVS15_tij.dat.gz",
        int,
        unpack=True,
    )
    people = np.unique(people, return_inverse=True)[1].reshape(2, -1)
    contacts = tallied(
        *np.hstack([people, people[::-1]]),
        np.tile((seconds - seconds.min()) // 3600, 2),
    )
    table = new_york("flights.csv.zip")
    keys = table.dest, table.carrier, 100 * table.month + table.day
    flights = tallied(*(pd.factorize(key, sort=True)[0] for key in keys))
    row("counts", "total", "+-", "RMSE", "of zeros", "seconds")
    for name, truth in (("contacts", contacts), ("flights", flights)):
        hidden = np.random.default_rng(0).random(truth.shape) < 0.2
        filled, spent = timed(impute, np.where(hidden, np.nan, truth), random_state=0)
        total = truth[hidden].sum()
        blur = float(np.linalg.norm(truth[hidden] - filled[hidden]) / total)
        errors = (rmse(guess, truth, hidden) for guess in (filled, 0 * truth))
        row(name, filled[hidden].sum() / total, blur, *errors, spent)


def tallied(*indices: np.ndarray) -> np.ndarray:
    tensor = np.zeros([index.max() + 1 for index in indices])
    np.add.at(tensor, indices, 1)
    return tensor


def weather(folder: Path) -> None:
    """Nine variables in their own units, with a fifth hidden."""
    truth = new_york("weather.csv").loc[:, "temp":"visib"]
    hidden = np.random.default_rng(0).random(truth.shape) < 0.2
    imputer = MDTDImputer(random_state=0)
    filled = imputer.fit_transform(truth.mask(hidden))
    (lower, upper) = imputer.interval()
    scored = hidden & truth.notna()
    lines = truth.mask(hidden).interpolate(limit_direction="both")
    errors = [((table - truth)[scored].abs()).mean() for table in (filled, lines)]
    covered = ((lower <= truth) & (truth <= upper))[scored].mean()
    row("variable", "MAE ratio", "covered")
    for name in truth:
        row(name, errors[0][name] / errors[1][name], float(covered[name]))


def service(folder: Path) -> None:
    """Fit without the scored months; save, load, and fill each month alone."""
    case = air_quality(folder)
    months = case.given.index.month
    imputer = MDTDImputer(case.dictionaries(), random_state=0)
    fit_seconds = timed(
        imputer.fit, case.given.mask(np.tile(months % 3 == 0, (36, 1)).T)
    )[1]
    with tempfile.TemporaryDirectory() as scratch:
        save(path := Path(scratch, "imputer.npz"), imputer)
        imputer, size = load(path), path.stat().st_size
    filled, lower, upper, slowest = case.given, case.given, case.given, 0.0
    for rows in (months == month for month in (3, 6, 9, 12)):
        filled[rows], seconds = timed(imputer.transform, case.given[rows])
        lower[rows], upper[rows] = imputer.interval(tensor=case.given[rows])
        slowest = max(slowest, seconds)
    row("MAE", "RMSE", "covered", "fit", "a month", "file MB")
    row(
        *case.errors(filled),
        case.coverage(lower, upper),
        fit_seconds,
        slowest,
        size / 1e6,
    )


def forecasts(folder: Path) -> None:
    """The last day, from all those before it."""
    metro = scipy.io.loadmat(folder / "transdim/datasets/Hangzhou-data-set/tensor.mat")[
        "tensor"
    ]
    row("table", "RMSE", "last value", "last day", "last week", "ratio", "covered")
    ratios = []
    for name, table, day in (
        ("roads", CASES["roads, points"](folder).truth, 288),
        ("Brittany", CASES["Brittany, outages"](folder).truth, 24),
        ("Hangzhou", pd.DataFrame(metro.reshape(len(metro), -1).T.astype(float)), 108),
    ):
        past, truth = table[:-day].to_numpy(), table[-day:].to_numpy()
        imputer = MDTDImputer(random_state=0).fit(table[:-day])
        week = past[-7 * day : -6 * day] if len(past) >= 7 * day else np.nan
        guesses = imputer.forecast(day).to_numpy(), past[-1], past[-day:], week
        errors = [float(np.mean((guess - truth) ** 2) ** 0.5) for guess in guesses]
        lower, upper = (end.to_numpy() for end in imputer.interval(steps=day))
        ratios.append(errors[0] / np.nanmin(errors[1:]))
        row(
            name,
            *errors,
            ratios[-1],
            float(np.mean((lower <= truth) & (truth <= upper))),
        )
    print(f"geometric mean {np.exp(np.mean(np.log(ratios))):.3f}")


PARTS = fills, graphs, peers, scaling, counts, weather, service, forecasts, neural


def main() -> None:
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    for name in arguments.parts:
        parts[name](arguments.folder)


if __name__ == "__main__":
    main()
