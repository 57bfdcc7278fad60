"""SciPy's LOBPCG, for graphs that are badly conditioned and would fill an LU in."""

import warnings

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lobpcg

from .._backend.algebra import column_norms
from .._machine.memory import check_memory
from .._machine.threads import serial_blas
from .accuracy import Eigenpairs, NotConverged, error_bounds, is_stalled, residual_goals
from .inverses import forest_inverse

_STEPS_PER_RUN = 40


@serial_blas()
def forest_lobpcg(
    laplacian: scipy.sparse.csr_array, null: np.ndarray, count: int
) -> Eigenpairs:
    """Find the lowest ``count + 1`` pairs, with a spanning forest as preconditioner.

    After each run the preconditioner's shift moves up to just under the lowest pair.
    """
    degrees, wanted = laplacian.diagonal(), slice(count + 1)
    shape = len(null), count + count // 5 + 9
    check_memory(
        140 * shape[0] * shape[1],
        f"Finding {count:,} eigenvectors among {len(null):,} connected nodes",
        "Quicker methods did not converge: lower n_atoms.",
    )
    block = np.random.default_rng(0).standard_normal(shape)
    shift = 0.0
    history: list[float] = []
    while not is_stalled(history):
        try:
            # It warns whenever a run ends early, which the residuals tell as well.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module=rf"scipy\.|{__name__}")
                values, block = lobpcg(
                    laplacian,
                    block,
                    M=forest_inverse(laplacian, null, shift),
                    Y=null[:, None],
                    tol=1e-15 * degrees.max(),
                    maxiter=_STEPS_PER_RUN,
                    largest=False,
                )
        except ValueError as error:
            raise NotConverged from error
        # Round-off can let the null vector back in.
        block = np.linalg.qr(np.column_stack([null, block])).Q[:, 1:]
        values, vectors = values[wanted], block[:, wanted]
        norms = column_norms(laplacian @ vectors - vectors * values)
        history.append(np.max(norms / residual_goals(degrees, values, vectors)))
        if history[-1] <= 1:
            errors = error_bounds(degrees, values, vectors, norms)
            return Eigenpairs(values, errors, vectors)
        shift = max(values[0] - 2 * norms[0], 0)
    raise NotConverged
