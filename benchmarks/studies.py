"""A whole study, beside release 0.3 and beside TensorLy with TLViz; and many starts."""

import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tensorly as tl
from common import Table, Unavailable, beside, in_new_process, timed
from tensorly.decomposition import non_negative_parafac, parafac

RELEASE = "c0f608f"
RANKS, N_SPLITS, N_STARTS, N_RESAMPLES = range(1, 9), 3, 5, 10
STEPS = "Fit", "``estimate_rank``", "``validate``", "``bootstrap``"
Outcome = tuple[list[float], str]


def our_study(
    tensor: np.ndarray, rank: int, atoms: dict | None, folder: str | None
) -> Outcome:
    """Each step's seconds, and the findings. A ``folder`` holds the earlier release."""
    sys.path[:0] = [folder] if folder else []
    import tensorly_mdtd as mdtd

    assert mdtd.__file__.startswith(folder or "")
    warnings.simplefilter("ignore")
    options = {"non_negative": bool(atoms), "random_state": 0}
    # That release needed cross-validation for what the default now does.
    l1_reg = "cv" if folder and atoms else "auto"
    fit = timed(mdtd.dictionary_parafac, tensor, rank, atoms, l1_reg=l1_reg, **options)
    estimate = timed(mdtd.estimate_rank, tensor, RANKS, **options)
    check = timed(mdtd.validate, tensor, rank, **options)
    bands = timed(mdtd.bootstrap, check[0].model, tensor, random_state=0)
    agreed = "sound" if check[0].verdict.startswith("Every") else "doubtful"
    found = f"rank {estimate[0].rank}, {agreed}"
    return [seconds for _, seconds in (fit, estimate, check, bands)], found


def peer_study(tensor: np.ndarray, rank: int, is_positive: bool) -> Outcome:
    """The same fits, with TensorLy's defaults. TLViz gives the scores."""
    import tlviz

    warnings.simplefilter("ignore")
    rng, match = np.random.default_rng(0), tlviz.factor_tools.factor_match_score

    def fit(
        rank: int, rows: np.ndarray | slice = slice(None), init: object = "random"
    ) -> Any:
        seen = np.isfinite(part := tensor[rows])
        method = non_negative_parafac if is_positive else parafac
        mask, seed = None if seen.all() else seen, int(rng.integers(2**31))
        return method(
            np.nan_to_num(part), rank, init=init, mask=mask, random_state=seed
        )

    def halves(rank: int) -> None:
        for _ in range(N_SPLITS):
            rows = rng.permutation(len(tensor))
            one, other = fit(rank, rows[::2]), fit(rank, rows[1::2])
            match(one, other, skip_mode=0, consider_weights=False)

    def choose_rank() -> None:
        for candidate in RANKS:
            model = fit(candidate)
            filled = np.where(np.isnan(tensor), tl.cp_to_tensor(model), tensor)
            tlviz.model_evaluation.core_consistency(model, filled)
            halves(candidate)

    def validate() -> None:
        best = fit(rank)
        for _ in range(N_STARTS):
            match(best, fit(rank))
        halves(rank)

    def bootstrap() -> None:
        weights, (scores, *others) = model
        for _ in range(N_RESAMPLES):
            rows = rng.integers(len(tensor), size=len(tensor))
            start = weights.copy(), [scores[rows], *map(np.copy, others)]
            match(model, fit(rank, rows, start), skip_mode=0, consider_weights=False)

    model, seconds = timed(fit, rank)
    steps = [seconds, timed(choose_rank)[1], timed(validate)[1]]
    return [*steps, timed(bootstrap)[1] * 100 / N_RESAMPLES], ""


def study() -> Table:
    """Seconds in new processes. The releases take turns, for two runs each."""
    from real_tensors import fluorescence

    cases = {
        "Dorrit": (fluorescence("dorrit"), 4, {1: "dct", 2: "dct"}),
        "Sugar": (fluorescence("sugar"), 4, {1: "dct"}),
        "Serology": (tl.datasets.load_covid19_serology().tensor, 2, None),
    }
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.zip")
        command = ["git", "archive", "--output", archive, RELEASE, "tensorly_mdtd"]
        if subprocess.run(command, cwd=Path(__file__).parents[1]).returncode:
            raise Unavailable("this is no clone with the earlier release")
        shutil.unpack_archive(archive, folder)
        yield "Data", "Tool", *STEPS, "Total", "Finds"
        for name, (tensor, rank, atoms) in cases.items():
            run = partial(in_new_process, our_study, tensor, rank, atoms)
            ours, old = zip(*((run(None), run(folder)) for _ in range(2)), strict=True)
            peer = [in_new_process(peer_study, tensor, rank, bool(atoms))]
            totals = []
            for tool, runs in {"This": ours, "0.3": old, "TensorLy": peer}.items():
                seconds = np.mean([steps for steps, _ in runs], axis=0)
                totals.append(total := seconds.sum())
                shown = total if tool == "This" else beside(total, totals[0])
                yield name, tool, *seconds, shown, runs[0][1]


def starts() -> Table:
    """The seconds of sixteen starts, beside the mean of one."""
    from real_tensors import fluorescence

    from tensorly_mdtd import dictionary_parafac

    def planted(shape: tuple[int, ...], rank: int) -> np.ndarray:
        clean = tl.random.random_cp(shape, rank, full=True, random_state=0)
        return clean + np.random.default_rng(0).normal(0, clean.std() / 10, shape)

    serology = tl.datasets.load_covid19_serology().tensor
    cases = [
        ("Side 10", planted((10, 10, 10), 3), 3, False, "numpy"),
        ("Serology", serology, 4, False, "numpy"),
        ("Serology", serology, 4, False, "pytorch"),
        ("Dorrit, non-negative", fluorescence("dorrit"), 4, True, "numpy"),
        ("Side 160", planted((160, 160, 160), 8), 8, False, "numpy"),
    ]
    yield "Data", "Backend", "One start, seconds", "Sixteen"
    for name, tensor, rank, is_positive, backend in cases:
        with tl.backend_context(backend):
            fit = partial(dictionary_parafac, tensor, rank, non_negative=is_positive)
            fit(n_init=2, n_iter_max=3)  # which compiles the kernels
            one = statistics.mean(timed(fit, random_state=s)[1] for s in range(16))
            many = statistics.mean(
                timed(fit, n_init=16, random_state=s)[1] for s in range(3)
            )
        yield name, backend, one, beside(many, one)
