"""Say when a finished fit is not to be trusted."""

from .._api.checks import preview
from .._api.warnings import ConvergenceWarning, warn
from .._backend.arrays import epsilon, to_numpy
from .._model import DictionaryCPTensor
from .fitter import Fit

_FEWEST_STEPS = 1000  # of the dtype, that the values must span


def warn_about(fit: Fit, model: DictionaryCPTensor) -> None:
    """Give every warning that applies to a model of ``fit``."""
    report, settings = model.report, fit.settings
    assert report is not None
    if report.stop_reason == "n_iter_max" and settings.tol and settings.n_iter_max:
        warn(
            f"The fit had not converged after {report.n_iter} sweeps (relative error "
            f"{report.errors[-1]:.4g}). Raise n_iter_max or tol, or lower the rank.",
            ConvergenceWarning,
        )
    _warn_unresolved(fit)
    warn_degenerate(model)
    if n_dead := int((to_numpy(model.weights) == 0).sum()):
        warn(
            f"{n_dead} of the {model.rank} components are dead and have weight 0: the "
            "data does not support them at this penalty. Lower the rank or l1_reg."
        )


def _warn_unresolved(fit: Fit) -> None:
    data = fit.fitter.problem.data
    resolved = _FEWEST_STEPS * epsilon(data.context)
    if fit.error < resolved:  # or else the values need not be read again
        values = fit.fitter.inputs.data.described
        above = values.minimum == 0 and values.n_non_zero == data.n_observed
        if above and 0 < values.maximum - values.smallest < resolved * values.maximum:
            warn(
                "The tensor varies only in the last digits that its dtype holds, which "
                "a fit cannot resolve. Subtract its offset, or convert it to float64."
            )


def warn_degenerate(model: DictionaryCPTensor) -> None:
    """Name the components that cancel each other."""
    if (report := model.report) and report.degenerate and report.n_iter:
        held = "They were held back by damping, but" if report.damping else "So"
        warn(
            f"The model is degenerate: components {preview(report.degenerate)} grow "
            f"and cancel each other. {held} they mean little apart. Try a lower rank, "
            "non_negative=True, a dictionary, or other starts with n_init."
        )
