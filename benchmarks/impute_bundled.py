"""Fill randomly hidden cells of Kinetic and Indian Pines, beside masked CP.

    python benchmarks/impute_bundled.py [--peers FILE] [--only-peers]

The peers take about 20 minutes and are seeded. ``--peers`` keeps their errors in a
JSON file and reuses them.
"""

import argparse
import json
import logging
import time
from pathlib import Path

import numpy as np
import pyttb
import tensorly as tl
from common import describe_machine, rmse, row, timed
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from tensorly.decomposition import parafac

import tensorly_mdtd as mdtd
from tensorly_mdtd.dictionaries import dct

RATES = (0.15, 0.3, 0.45, 0.6, 0.75, 0.95)
RANKS = (5, 10, 20, 40)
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


def peer_errors(tensor: np.ndarray, kept: np.ndarray, scored: np.ndarray) -> dict:
    """The RMSE of ``parafac`` at each rank, and of CP-WOPT."""
    weighted = cp_wopt(tensor, kept)
    return {
        "parafac": [
            rmse(masked_parafac(tensor, kept, r), tensor, scored) for r in RANKS
        ],
        "wopt": None if weighted is None else rmse(weighted, tensor, scored),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path)
    parser.add_argument("--only-peers", action="store_true")
    options = parser.parse_args()
    known = options.peers and options.peers.exists()
    peers = json.loads(options.peers.read_text()) if known else {}
    logging.disable(logging.WARNING)  # pyttb logs every copy that it makes
    describe_machine()
    row(
        "data",
        "hidden",
        "ours",
        "parafac",
        "its rank",
        "ratio",
        "CP-WOPT",
        "coverage",
        "seconds",
    )
    for name, (tensor, recorded, atoms) in data_sets().items():
        for rate in RATES:
            kept = recorded & (np.random.default_rng(0).random(tensor.shape) > rate)
            scored, key = recorded & ~kept, f"{name} {rate}"
            if key not in peers:
                peers[key] = peer_errors(tensor, kept, scored)
                if options.peers:
                    options.peers.write_text(json.dumps(peers))
            if options.only_peers:
                continue
            imputer = mdtd.MDTDImputer(atoms, random_state=0)
            filled, seconds = timed(
                imputer.fit_transform, np.where(kept, tensor, np.nan)
            )
            lower, upper = imputer.interval(0.9)
            coverage = float(((lower <= tensor) & (tensor <= upper))[scored].mean())
            ours, theirs = rmse(filled, tensor, scored), peers[key]["parafac"]
            best = min(theirs)
            rank, wopt = RANKS[theirs.index(best)], peers[key]["wopt"]
            row(
                name,
                rate,
                ours,
                best,
                rank,
                ours / best,
                wopt or "-",
                coverage,
                seconds,
            )


if __name__ == "__main__":
    main()
