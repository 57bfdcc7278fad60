"""Real tensors: convergence, components under noise, rank; and planted intervals."""

import statistics
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.io
import sparse
import tensorly as tl
from common import Table, beside, clone, span, timed
from scipy.optimize import linear_sum_assignment
from tensorly.decomposition import parafac

from tensorly_mdtd import bootstrap, dictionary_parafac, estimate_rank
from tensorly_mdtd.dictionaries import graph_fourier


def _matlab(repository: str, path: str) -> dict:
    return scipy.io.loadmat(clone(repository) / path, simplify_cells=True)


def fluorescence(name: str) -> np.ndarray:
    """Sample x emission x excitation, from the N-way toolbox."""
    if name != "dorrit":
        return _matlab("nway", f"{name}.mat")["X"].astype(float)
    record = _matlab("nway", "dorrit.mat")["EEM"]
    emission, excitation = np.ix_(
        *(np.ravel(scale).astype(float) for scale in record["axisscale"][1:, 0])
    )
    scatter = (emission - excitation <= 12) | (abs(emission - 2 * excitation) <= 14)
    spectra = np.where(scatter, np.nan, record["data"])
    # Three samples are faulty, and so are the shortest excitations.
    spectra = np.delete(spectra, [1, 2, 4], axis=0)[..., excitation[0] >= 230]
    return spectra[:, np.isfinite(spectra).any(axis=(0, 2))]


def contacts() -> tuple[sparse.COO, np.ndarray]:
    """An office's contacts as person x person x hour, and each person's department."""
    data = clone("sociopatterns") / "assets" / "data"
    table = pd.read_csv(data / "workplace_InVS15_tij.dat.gz", sep=r"\s+", header=None)
    people, ends = np.unique(table[[1, 2]], return_inverse=True)
    hours = (table[0] - table[0].min()).to_numpy() // 3600
    ends = ends.reshape(-1, 2).T
    cells = np.vstack([np.hstack([ends, ends[::-1]]), np.tile(hours, 2)])
    shape = len(people), len(people), hours.max() + 1
    groups = pd.read_csv(
        data / "workplace_InVS15_metadata.txt", sep=r"\s+", names=["id", "unit"]
    )
    return sparse.COO(cells, np.ones(cells.shape[1]), shape), groups.set_index(
        "id"
    ).unit[people].to_numpy()


def slow_tensors() -> Iterator[tuple[str, np.ndarray, int]]:
    """Tensors on which alternating least squares crawls, each with its rank."""
    metro = _matlab("transdim", "datasets/Hangzhou-data-set/tensor.mat")["tensor"]
    yield "Indian Pines", tl.datasets.load_indian_pines().tensor.astype(float), 10
    yield "Hangzhou", metro.astype(float), 10
    yield "Kinetic", np.asarray(tl.datasets.load_kinetic().tensor), 4
    yield "Serology", tl.datasets.load_covid19_serology().tensor, 4
    rng, cosines = np.random.default_rng(0), np.full((5, 5), 0.9) + np.eye(5) / 10
    bases = (np.linalg.qr(rng.standard_normal((100, 5)))[0] for _ in range(3))
    clean = tl.cp_to_tensor((None, [b @ np.linalg.cholesky(cosines).T for b in bases]))
    yield "Collinear", clean + rng.normal(0, 0.03 * clean.std(), clean.shape), 5


def convergence() -> Table:
    """The default fit beside ``parafac`` with line search, over three seeds."""
    warnings.simplefilter("ignore")
    yield "Data", "Converged", "Weight", "Error", "Seconds", "``parafac``"
    speeds = []
    for name, tensor, rank in slow_tensors():
        norm, rows = np.linalg.norm(tensor), []
        for seed in range(3):
            ours, seconds = timed(dictionary_parafac, tensor, rank, random_state=seed)
            theirs, their_seconds = timed(
                parafac,
                tensor,
                rank,
                linesearch=True,
                n_iter_max=500,
                random_state=seed,
            )
            error = ours.report.errors[-1] * norm
            error /= np.linalg.norm(tensor - theirs.to_tensor())
            rows.append(
                (ours.converged, ours.weights[0], error, seconds, their_seconds)
            )
        count, (_, weight, error, *_) = (
            sum(row[0] for row in rows),
            np.max(rows, axis=0),
        )
        ours, theirs = np.median(rows, axis=0)[3:]
        speeds.append(theirs / ours)
        yield (
            name,
            f"{count} of 3",
            weight / norm,
            f"{error:.4f}",
            ours,
            beside(theirs, ours),
        )
    yield (
        "Geometric mean",
        "",
        "",
        "",
        "",
        f"{statistics.geometric_mean(speeds):.1f}\N{MULTIPLICATION SIGN}",
    )


def _with_atoms() -> Iterator[tuple[str, np.ndarray, int, list]]:
    yield "Amino acids", fluorescence("claus"), 3, [None, "dct", "dct"]
    yield "Dorrit", fluorescence("dorrit"), 4, [None, "dct", "dct"]
    yield "Sugar", fluorescence("sugar"), 4, [None, "dct", None]
    folder = clone("T-GCN") / "T-GCN/T-GCN-PyTorch/data"
    speeds = np.loadtxt(folder / "los_speed.csv", delimiter=",", skiprows=1)
    hourly = speeds.T.reshape(-1, 7, 24, 12).mean(axis=3)
    roads = graph_fourier(np.loadtxt(folder / "los_adj.csv", delimiter=","))
    yield "Roads", hourly.max() - hourly, 3, [roads, None, "dct"]


def factor_match(one: list, other: list) -> float:
    """The mean product of the cosines of paired components, which have unit columns."""
    products = np.prod([abs(a.T @ b) for a, b in zip(one, other, strict=True)], axis=0)
    return float(products[linear_sum_assignment(products, maximize=True)].mean())


def recovery() -> Table:
    """The match with a tensor's own non-negative model, after noise is added."""
    warnings.simplefilter("ignore")
    options = {"non_negative": True, "tol": 1e-6, "n_init": 2, "random_state": 0}
    yield "Data", "Noise", "Plain CP", '``"auto"``', '``"cv"``', "Cost"
    mismatches = []
    for name, tensor, rank, atoms in _with_atoms():
        truth = dictionary_parafac(tensor, rank, **options).factors
        size = np.sqrt(np.nanmean(tensor**2))
        for level in (0, 1, 3):
            found = []
            for seed in range(3 if level else 1):
                noise = np.random.default_rng(seed).standard_normal(tensor.shape)
                noisy = tensor + level * size * noise
                for given, l1_reg in ((None, 0), (atoms, "auto"), (atoms, "cv")):
                    model, seconds = timed(
                        dictionary_parafac, noisy, rank, given, l1_reg=l1_reg, **options
                    )
                    found.append((factor_match(model.factors, truth), seconds))
            matches, seconds = np.reshape(found, (-1, 3, 2)).mean(axis=0).T
            if level:
                mismatches.append((1 - matches[1:]) / (1 - matches[0]))
            yield name, level, *(f"{m:.3f}" for m in matches), seconds[2] / seconds[1]
    yield "Mismatch, mean", "", 1, *np.exp(np.log(mismatches).mean(axis=0))
    yield "Mismatch, worst", "", 1, *np.max(mismatches, axis=0)


def ranks() -> Table:
    """The default rank, and BIC's, on spectra of known rank and on bursty counts."""
    yield "Data", "Known", "Default", "BIC", "Seconds"
    spectra = {"ranks": range(1, 10)}
    counts = {"ranks": [1, 3, 5, 8, 12, 16], "loss": "poisson"}
    for title, tensor, known, options in (
        ("Amino acids", fluorescence("claus"), 3, spectra),
        ("Dorrit", fluorescence("dorrit"), 4, spectra),
        ("Sugar", fluorescence("sugar"), 4, spectra),
        ("Contacts", contacts()[0], "", counts),
    ):
        runs = [
            timed(estimate_rank, tensor, random_state=s, **options) for s in range(3)
        ]
        picks = [
            (found.rank, found.ranks[found.scores["bic"].argmin()]) for found, _ in runs
        ]
        seconds = statistics.median(seconds for _, seconds in runs)
        yield title, known, *map(span, zip(*picks, strict=True)), seconds


def intervals() -> Table:
    """How often the bootstrap's intervals hold the planted loadings."""
    peaks = np.exp(-(((np.arange(60)[:, None] - [15, 30, 42]) / 7) ** 2))
    yield "Fit", "Samples", "Smooth mode", "Features", "Width"
    for name, atoms, l1_reg in (
        ("Plain", None, 0),
        ('Cosines, ``"auto"``', {1: "dct"}, "auto"),
        ('Cosines, ``"cv"``', {1: "dct"}, "cv"),
    ):
        rows = []
        for seed in range(8):
            rng = np.random.default_rng(seed)
            truth = [rng.random((30, 3)), peaks, rng.standard_normal((12, 3))]
            clean = tl.cp_to_tensor((None, truth))
            tensor = clean + rng.normal(0, clean.std() / 2, clean.shape)
            model = dictionary_parafac(
                tensor, 3, atoms, l1_reg=l1_reg, random_state=seed
            )
            bands = bootstrap(model, tensor, random_state=seed)
            order = linear_sum_assignment(-abs(model.factors[1].T @ peaks))[1]
            row = []
            for mode, factor in enumerate(truth):
                true = factor[:, order] / np.linalg.norm(factor[:, order], axis=0)
                true *= np.sign(np.sum(true * model.factors[mode], axis=0))
                lower, upper = bands.interval(mode, 0.9)
                row.append(np.mean((lower <= true) & (true <= upper)))
            rows.append([*row, np.ptp(bands.interval(1, 0.9), axis=0).mean()])
        *covered, width = np.mean(rows, axis=0)
        yield name, *(f"{share:.0%}" for share in covered), width
