"""Say when a finished fit is not to be trusted."""

import math
from dataclasses import replace

from .._api.checks import preview
from .._api.warnings import ConvergenceWarning, warn
from .._backend.arrays import to_numpy
from .._data.dense import Projected
from .._data.interface import InMemory
from .._model import DictionaryCPTensor
from .fitter import Fit
from .request import NO_PENALTY, Request

_SAMPLE_CELLS, _PLAIN_SWEEPS = 2**16, 3
_SETTLED = 100  # sweeps, after which an error says more of the model than of the start
# An error is clearly higher at this multiple, if this share of the data makes it so.
_CLEARLY, _NEGLIGIBLE = 1.1, 1e-3


def warn_about(fit: Fit, model: DictionaryCPTensor, request: Request) -> None:
    """Give every warning that applies to a model of ``fit``."""
    report, settings = model.report, fit.settings
    assert report is not None
    fit.warn_weak_loadings()
    if report.stop_reason == "n_iter_max" and settings.tol and settings.n_iter_max:
        warn(
            f"The fit had not converged after {report.n_iter} sweeps (relative error "
            f"{report.errors[-1]:.4g}). Raise n_iter_max or tol, or lower the rank.",
            ConvergenceWarning,
        )
    warn_degenerate(model)
    if n_dead := int((to_numpy(model.weights) == 0).sum()):
        warn(
            f"{n_dead} of the {model.rank} components are dead and have weight 0: the "
            "data does not support them at this penalty. Lower the rank or l1_reg."
        )
    elif report.holdout_error is None and _may_be_hampered(fit, request):
        _warn_if_plain_is_better(fit, model, request)


def warn_degenerate(model: DictionaryCPTensor) -> None:
    """Name the components that cancel each other."""
    if (report := model.report) and report.degenerate and report.n_iter:
        held = "They were held back by damping, but" if report.damping else "So"
        warn(
            f"The model is degenerate: components {preview(report.degenerate)} grow "
            f"and cancel each other. {held} they mean little apart. Try a lower rank, "
            "non_negative=True, a dictionary, or other starts with n_init."
        )


def _may_be_hampered(fit: Fit, request: Request) -> bool:
    """Whether atoms or thresholds bind a settled fit, at a cost that nobody chose."""
    settings, data = fit.settings, fit.run.problem.data
    if any(settings.l1_reg) or settings.weight_reg or fit.error <= _NEGLIGIBLE:
        return False
    if fit.run.stop_reason != "converged" and len(fit.run.objective) < _SETTLED:
        return False
    if isinstance(data, Projected) and not isinstance(request.inputs.data, InMemory):
        return False  # stored data that needed one pass is not read again for this
    if not (data.complete or all(counts.all() for counts in data.counts)):
        return False  # plain CP is no choice where a slice is empty
    thin = request.without_atoms(thin=False).inputs.dictionaries
    return None in settings.l1_reg or any(atoms is not None for atoms in thin)


def _warn_if_plain_is_better(
    fit: Fit, model: DictionaryCPTensor, request: Request
) -> None:
    plain = replace(
        request,
        inputs=replace(request.inputs, labels=None),
        family=fit.held_family,
        options={**NO_PENALTY, "n_iter_max": _PLAIN_SWEEPS, "tol": 0},
        init=tuple(model),
        n_init=1,
    ).without_atoms()
    # A sample is quick but flatters the free factors, so all the data decides.
    sample = plain.sampled(_SAMPLE_CELLS)
    share = _share_of_error_left(sample)
    if share * _CLEARLY < 1 and sample.inputs.data.shape != plain.inputs.data.shape:
        share = _share_of_error_left(plain)
    if share * _CLEARLY >= 1:
        return
    warn(
        f"The atoms and thresholds leave an error of {fit.error:.3g}, where plain CP "
        f"would leave about {share * fit.error:.2g} or less. They may distort the "
        'components. Pass l1_reg="cv" to keep only what helps on held-out cells, or '
        "use more atoms."
    )


def _share_of_error_left(plain: Request) -> float:
    """Sweep from the request's start, and see how far the error falls.

    Free factors also fit the noise, by their share of the cells, which is discounted.
    """
    if not (plain.inputs.data.n_observed and plain.inputs.data.norm):
        return 1.0
    losses: list[float] = []

    def note(fit: Fit) -> bool:
        losses.append(fit.run.misfit.loss)
        return False

    problem = plain.fit(note).run.problem
    spare = 1 - problem.n_parameters(plain.rank) / problem.data.n_observed
    return math.sqrt(losses[-1] / spare / losses[0]) if spare > 0.5 and losses[0] else 1
