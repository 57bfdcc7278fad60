"""The core consistency diagnostic, with no Kronecker product."""

import numpy as np

from .._backend.algebra import absorb_weights, reconstruct
from .._backend.arrays import Tensor, epsilon, full_precision, to_backend, to_numpy
from .._backend.resources import check_memory
from .._base.checks import check_random_state, warn
from .._base.types import TensorLike
from .._data.opening import in_safe_units
from .._decomposition.config import Config
from .._decomposition.fit import prepare
from .._decomposition.init import CPLike, read_cp
from .._decomposition.inputs import read_like
from .._model.cp_tensor import ModelLike
from .._solver.data_term import DataTerm, SquaredTerm
from .._solver.state import State

WHY_NOT = "Unless three modes are longer than 2, any rank can score 100."


def is_telling(shape: tuple[int, ...]) -> bool:
    """One or two slices can be made diagonal together, whatever they hold."""
    return sum(length > 2 for length in shape) > 2 or sum(n > 1 for n in shape) > 3


@full_precision
def core_consistency(
    model: CPLike | ModelLike, tensor: TensorLike, *, mask: TensorLike | None = None
) -> float:
    """Score how well a CP structure suits the data, from 100 downwards.

    This is ``100 * (1 - ||G - I||**2 / rank)``, where ``G`` is the least-squares
    Tucker core for the model's factors and ``I`` is superdiagonal. Columns are
    normalised and the weights put in the first mode, so the score does not depend
    on how the model shares its scale.

    Dead components are left out. Where collinear columns leave ``G`` open, the one
    nearest to ``I`` is taken. With gaps, ``G - I`` is estimated from the residual
    on the observed cells, divided by their share. A model that was fitted with
    Huber's loss has its residuals clipped at that loss's threshold, and one with a
    link has them taken to its own scale.

    Parameters
    ----------
    model : CPTensor, (weights, factors) or fitted MDTD
        Any CP model of the tensor's shape. Shrinkage lowers its score.
    tensor : tensor of shape (I_1, ..., I_N)
        Anything that :func:`dictionary_parafac` takes.
    mask : tensor of the same shape, optional
        True or 1 where observed.

    Returns
    -------
    float
        100 for an exact model; it falls, often far below 0, at too high a rank. A
        fitted matrix always scores about 100; a model with no live component, 0.

    Examples
    --------
    >>> import tensorly as tl
    >>> model = tl.random.random_cp((5, 6, 7), 3, random_state=0)
    >>> round(core_consistency(model, tl.cp_to_tensor(model)))
    100
    """
    model = getattr(model, "decomposition_", model)
    inputs = read_like(getattr(model, "labels", None), tensor, mask)
    weights, factors = read_cp(model, inputs, "model")
    check_memory(
        3 * 8.0 * float(len(weights)) ** len(factors),
        f"The core of order {len(factors)} at rank {len(weights)}",
        "Lower the rank, or judge it by BIC.",
    )
    if len(factors) > 2 and not is_telling(inputs.data.shape):
        warn(f"Core consistency says little at shape {inputs.data.shape}. {WHY_NOT}")
    data, unit = in_safe_units(inputs.data)
    report = getattr(model, "report", None)
    if report and report.loss != "custom":
        config = Config(
            inputs,
            len(weights),
            check_random_state(0),
            report.loss,
            report.huber_threshold,
        )
        loss = prepare(config).problem.loss
    else:
        loss = SquaredTerm(data)
    return consistency_of(weights / unit, factors, loss)


def consistency_of(
    weights: np.ndarray, factors: list[np.ndarray], loss: DataTerm
) -> float:
    """Score a model held in NumPy: ``100 (1 - |G - I|^2 / rank)``.

    ``G - I`` is the residual ``X - model``, multiplied along each mode by the
    pseudo-inverse of that mode's unit-norm factor, and divided by the weights along
    the first. With gaps it is also divided by the observed share.
    """
    data, norms = loss.data, [np.linalg.norm(factor, axis=0) for factor in factors]
    weights = weights * np.prod(norms, axis=0)
    alive = np.abs(weights) > epsilon(data.context) * np.abs(weights).max()
    if not alive.any():
        return 0.0
    weights = weights[alive]
    units = [f[:, alive] / norm[alive] for f, norm in zip(factors, norms, strict=True)]
    duals = [np.linalg.pinv(unit, epsilon(data.context) ** 0.5).T for unit in units]
    model = absorb_weights(weights, units)

    def converted(matrices: list[np.ndarray]) -> list[Tensor]:
        return [to_backend(matrix, data.context) for matrix in matrices]

    data = loss.working_data(State(*converted([weights]), *[converted(units)] * 2))
    core = to_numpy(data.project(converted(duals), converted(model)))
    projected = [dual.T @ f for dual, f in zip(duals, model, strict=True)]
    excess = (core - to_numpy(reconstruct(projected))).reshape(len(weights), -1)
    deviation = excess / (data.observed_share * weights[:, None])
    return float(100 * (1 - np.sum(deviation**2) / len(weights)))
