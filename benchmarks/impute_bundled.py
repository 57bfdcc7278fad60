"""Fill randomly hidden cells of Kinetic and Indian Pines, beside masked CP."""

import time

import numpy as np
import pyttb
import tensorly as tl
from common import Table, rmse, timed
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from tensorly.decomposition import parafac

import tensorly_mdtd as mdtd
from tensorly_mdtd.dictionaries import dct

RATES = 0.3, 0.9
RANKS = 10, 20, 40
WOPT_RANK, WOPT_SECONDS = 10, 45


def data_sets() -> dict[str, tuple[np.ndarray, np.ndarray, list]]:
    """Each tensor, its recorded cells, and DCT atoms on its ordered modes."""
    kinetic = tl.datasets.load_kinetic()
    pines = np.ascontiguousarray(tl.datasets.load_indian_pines().tensor)
    return {
        "Kinetic": (
            np.ascontiguousarray(kinetic.tensor),
            ~np.asarray(kinetic.missing_values_position, bool),
            [None, dct(12), dct(10), dct(60)],
        ),
        "Indian Pines": (
            pines,
            np.ones(pines.shape, bool),
            [dct(n) for n in pines.shape],
        ),
    }


def masked_parafac(tensor: np.ndarray, kept: np.ndarray, rank: int) -> np.ndarray:
    """TensorLy's defaults, with the observed mean under the mask as a start."""
    start = np.where(kept, tensor, tensor[kept].mean())
    return tl.cp_to_tensor(parafac(start, rank, mask=kept * 1.0, random_state=0))


def cp_wopt(tensor: np.ndarray, kept: np.ndarray) -> np.ndarray | None:
    """pyttb's weighted optimisation, or None if it does not finish in time."""
    deadline, scale = time.perf_counter() + WOPT_SECONDS, tensor[kept].std()

    def watch(*_: object) -> None:
        if time.perf_counter() > deadline:
            raise TimeoutError

    np.random.seed(0)  # noqa: NPY002, as pyttb draws from the global generator
    try:
        model, *_ = pyttb.gcp_opt(
            pyttb.tensor(tensor * kept / scale),
            WOPT_RANK,
            Objectives.GAUSSIAN,
            LBFGSB(callback=watch),
            mask=pyttb.tensor(kept * 1.0),
            printitn=0,
        )
    except TimeoutError:
        return None
    return model.full().data * scale


def fills() -> Table:
    """``parafac`` gets the rank at which it does best on the scored cells."""
    yield "Data", "Hidden", "This", "Covered", "Seconds", "``parafac``", "CP-WOPT"
    for name, (tensor, recorded, atoms) in data_sets().items():
        for rate in RATES:
            kept = recorded & (np.random.default_rng(0).random(tensor.shape) > rate)
            scored, gappy = recorded & ~kept, np.where(kept, tensor, np.nan)
            imputer = mdtd.MDTDImputer(atoms, random_state=0)
            filled, seconds = timed(imputer.fit_transform, gappy)
            lower, upper = imputer.interval(0.9)
            covered = ((lower <= tensor) & (tensor <= upper))[scored].mean()
            plain = (masked_parafac(tensor, kept, rank) for rank in RANKS)
            weighted = cp_wopt(tensor, kept)
            yield (
                name,
                f"{rate:.0%}",
                rmse(filled, tensor, scored),
                f"{covered:.0%}",
                seconds,
                min(rmse(fill, tensor, scored) for fill in plain),
                "too slow" if weighted is None else rmse(weighted, tensor, scored),
            )
