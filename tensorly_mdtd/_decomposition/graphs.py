"""Notice components of a few nodes each, which a graph's atoms do not serve."""

import functools
import math

import numpy as np

from .._api.warnings import warn
from .._backend.arrays import to_numpy
from .._containers.labels import describe_mode
from .._solver.prior import evidence_of
from .._solver.shrinkage import posterior
from .fitter import Fit
from .request import Request


def checked_against_nodes(fit: Fit, request: Request) -> Fit:
    """Say so if the nodes give a smaller model, and for counts return that one."""
    modes = [mode for mode in fit.settings.learned if _can_do_without(request, mode)]
    if not modes or not fit.run.n_sweeps or fit.run.stop_reason == "callback":
        return fit
    if request.family.kind.models_rates:
        # Plain rates have exact zeros, which no Gaussian approximation would show.
        plain = functools.reduce(Request.made_plain, modes, request).fit()
        if plain.model().nnz >= fit.model().nnz:
            return fit
        fit, remedy = plain, "They were fitted there with no dictionary."
    else:
        modes = [mode for mode in modes if _is_sparser_on_nodes(fit, mode)]
        remedy = 'Pass "identity" there for a smaller model.'
    if modes:
        named = " and ".join(describe_mode(m, request.inputs.labels) for m in modes)
        warn(f"The components need more graph atoms than nodes in {named}. {remedy}")
    return fit


def _can_do_without(request: Request, mode: int) -> bool:
    """Whether a mode has a graph's complete basis, and no empty slice to fill."""
    atoms, data = request.inputs.dictionaries[mode], request.inputs.data
    return (
        atoms is not None
        and atoms.kind == "graph_fourier"
        and atoms.n_atoms == data.shape[mode]
        and request.inputs.codings[mode].orthonormal
        and (data.complete or bool(data.counts[mode].all()))
    )


def _is_sparser_on_nodes(fit: Fit, mode: int) -> bool:
    """Compare the marginal likelihoods of a factor in the two orthonormal bases."""
    problem, state = fit.run.problem, fit.state
    codes, rank = to_numpy(state.codes[mode]), state.rank
    one_band = np.zeros(len(codes), int)
    (seen,) = evidence_of(problem, state, fit.run.misfit, [mode])
    factor = to_numpy(state.factors[mode]) * to_numpy(state.weights)
    nodes = posterior(seen.scores(factor, seen.descent), one_band)
    scores = seen.code_scores(problem, state, mode)
    atoms = posterior(scores, fit.settings.bands[mode]).evidence
    likelier = nodes.evidence > atoms + rank * math.log(len(codes))
    return likelier and nodes.kept.sum() < int((codes != 0).sum())
