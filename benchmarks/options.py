"""Shape constraints, the further likelihoods and symmetric modes, beside peers."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyttb
import scipy.io
import tensorly as tl
import threadpoolctl
from common import Table, beside, clone, span, timed
from losses import overlap
from pyttb.gcp import handles
from pyttb.gcp.optimizers import LBFGSB
from real_tensors import contacts
from tensorly.decomposition import constrained_parafac

from tensorly_mdtd import dictionary_parafac
from tensorly_mdtd.dictionaries import graph_fourier, spline


def match(truth: list, factors: list) -> float:
    return tl.metrics.congruence_coefficient(truth, list(factors))[0]


def n_peaks(column: np.ndarray) -> int:
    steps = np.diff(column, prepend=-np.inf, append=-np.inf)
    signs = np.sign(steps[np.abs(steps) > 1e-12])
    return int(np.sum(np.diff(signs) < 0))


def unimodal() -> Table:
    """Three overlapping peaks, under noise of 1.5 times the signal's deviation."""
    ours = partial(dictionary_parafac, rank=3, non_negative=True)
    one_peak = partial(ours, constraints={1: "unimodal"})
    methods: dict[str, Callable] = {
        "Non-negative": ours,
        "And unimodal": one_peak,
        "And 15 splines": partial(one_peak, dictionaries={1: spline(100, 15)}),
        "``constrained_parafac``": partial(
            constrained_parafac,
            rank=3,
            non_negative={0: True, 2: True},
            unimodality={1: True},
        ),
    }
    grid = np.linspace(0, 1, 100)[:, None]
    peaks = np.exp(-(((grid - [0.35, 0.5, 0.65]) / 0.12) ** 2))
    yield "Fit", "Most peaks", "Match", "Seconds"
    medians = []
    for name, method in methods.items():
        rows = []
        for seed in range(5):
            rng = np.random.default_rng(seed)
            truth = [rng.random((20, 3)), peaks, rng.random((15, 3))]
            clean = tl.cp_to_tensor((None, truth))
            tensor = clean + rng.normal(0, 1.5 * clean.std(), clean.shape)
            model, seconds = timed(method, tensor, random_state=seed)
            count = max(map(n_peaks, model.factors[1].T))
            rows.append((count, match(truth, model.factors), seconds))
        counts, matches, seconds = zip(*rows, strict=True)
        medians.append(median := statistics.median(seconds))
        is_peer = len(medians) == len(methods)
        time = beside(median, medians[1]) if is_peer else median
        yield name, max(counts), span(matches), time


def _planted(seed: int) -> Iterator[tuple[str, np.ndarray, list, tuple, float]]:
    """A loss, its data and factors, pyttb's objective, and its model over ours."""
    rng = np.random.default_rng(seed)
    signed = [rng.standard_normal((70, 3)) for _ in range(3)]
    odds = tl.cp_to_tensor((None, signed))
    logit = handles.bernoulli_logit, handles.bernoulli_logit_grad, -np.inf
    yield "bernoulli", 1.0 * (rng.logistic(size=odds.shape) < odds), signed, logit, 1
    positive = [rng.random((70, 3)) for _ in range(3)]
    means = 3 * tl.cp_to_tensor((None, positive))
    gamma = handles.gamma, handles.gamma_grad, 0
    yield "gamma", rng.gamma(4, means / 4), positive, gamma, 1
    # It is told the true number of successes, 2, and then models the odds.
    binomial = (
        lambda x, m: (2 + x) * np.log1p(m) - x * np.log(m + 1e-10),
        lambda x, m: (2 + x) / (1 + m) - x / (m + 1e-10),
        0,
    )
    counts = 1.0 * rng.poisson(rng.gamma(2, means / 2))
    yield "negative_binomial", counts, positive, binomial, 1 / 2


def gcp_opt(
    tensor: np.ndarray, objective: tuple, seed: int
) -> tuple[np.ndarray, float]:
    """pyttb's model, and its seconds with one BLAS thread or with all if quicker."""
    runs = []
    for n_threads in (1, None):
        np.random.seed(seed)  # noqa: NPY002
        with threadpoolctl.threadpool_limits(n_threads):
            arguments = pyttb.tensor(tensor), 3, objective, LBFGSB()
            runs.append(timed(pyttb.gcp_opt, *arguments, printitn=0))
    (model, *_), seconds = min(runs, key=lambda run: run[1])
    return model.full().data, seconds


def likelihoods() -> Table:
    """Whole fits beside those of ``gcp_opt``, over three seeds."""
    found: dict[str, list] = {}
    for seed in range(3):
        for loss, tensor, truth, objective, scale in _planted(seed):
            fit = partial(dictionary_parafac, tensor, 3, loss=loss, random_state=seed)
            first = timed(fit)[1]
            model, seconds = timed(fit)
            theirs, their_seconds = gcp_opt(tensor, objective, seed)
            value = partial(objective[0], tensor)
            excess = np.sum(value(scale * model.to_tensor()) - value(theirs))
            row = match(truth, model.factors), excess, first, seconds, their_seconds
            found.setdefault(loss, []).append(row)
    yield "Loss", "Lowest match", "Excess", "First", "Seconds", "``gcp_opt``"
    for loss, rows in found.items():
        matches, excesses, firsts, *times = np.transpose(rows)
        ours, theirs = np.median(times, axis=1)
        worst = f"{matches.min():.3f}", f"{excesses.max():.2f}"
        yield f"``{loss}``", *worst, firsts[0], ours, beside(theirs, ours)


def kinships() -> Table:
    """The log loss on a tenth of the cells, which are hidden."""
    path = clone("rescal.py") / "data" / "alyawarradata.mat"
    tensor = scipy.io.loadmat(path)["Rs"].astype(float)
    seen = np.random.default_rng(0).random(tensor.shape) > 0.1

    def log_loss(chances: np.ndarray, floor: float) -> float:
        right = np.where(tensor == 1, chances, 1 - chances)[~seen]
        return -np.log(right.clip(floor, 1 - floor)).mean()

    yield "Rank", "Bernoulli", "Least squares, clipped"
    for rank in (5, 15, 30):
        fit = partial(dictionary_parafac, tensor, rank, mask=seen, random_state=0)
        values = fit().to_tensor()
        clipped = min(log_loss(values, floor) for floor in (1e-2, 1e-3, 1e-6))
        yield rank, log_loss(fit(loss="bernoulli").predict(), 1e-16), clipped


def symmetric() -> Table:
    """The departments' score under the Poisson loss at rank 12, over five seeds."""
    tensor, groups = contacts()
    hours = graph_fourier((tensor > 0).sum(axis=2), 30, normalized=True)
    yield "Atoms", "Free", "Seconds", "Symmetric", "Seconds"
    for name, atoms in (("None", None), ("Hours in which two people met", hours)):
        fit = partial(
            dictionary_parafac, tensor, 12, [atoms, atoms, None], loss="poisson"
        )
        cells = []
        for modes in (None, (0, 1)):
            runs = [
                timed(fit, symmetric=modes, tol=1e-5, random_state=s) for s in range(5)
            ]
            scores = [overlap(model.factors[0], groups) for model, _ in runs]
            cells.append(
                f"{np.median(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})"
            )
            cells.append(statistics.median(seconds for _, seconds in runs))
        yield name, *cells
