"""Which forms are worth a try on a tensor, in which order."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._arguments.options import is_auto
from ..._decomposition.posing import can_be_positive
from ..task import Task
from .forms import Form, constant_code, slice_sizes

# Errors have heavy tails if their root mean square is this many times their median.
_HEAVY_TAILS = 5

# Given the best form so far and its held-out errors, the next to try, if any.
Change = Callable[[Task, Form, np.ndarray], Form | None]


def first_form(task: Task) -> Form:
    """The form that the options ask for, and the plainest where they are open."""
    options, units, inputs = task.options, task.units, task.inputs
    loss = "squared" if is_auto(options.loss) else options.loss
    stabilizer = "sqrt" if options.stabilizer == "sqrt" else "none"
    form = Form(stabilizer, options.balance is True, loss=loss)
    as_given = options.balance is (units.mode is None)
    if (units.mode is None and not units.offset) or as_given or not _is_free(task):
        return form
    signed = loss != "poisson" and options.non_negative is False
    pairs = zip(inputs.dictionaries, inputs.data.shape, strict=True)
    # Centring uses up a component, which a pinned rank may not have to spare.
    center = (
        (units.offset or is_auto(options.rank))
        and signed
        and stabilizer == "none"
        and all(constant_code(*pair) is not None for pair in pairs)
    )
    balance = form.balance or (units.mode is not None and (center or units.mixed))
    return form._replace(balance=balance, center=bool(center))


def _is_free(task: Task) -> bool:
    return not task.options.search_space(task.inputs).pins_a_penalty


def changes(task: Task) -> Sequence[Change]:
    """No change is open under a pinned penalty, which is in the data's own units."""
    return (_folded, _roots, _poisson, _balanced, _huber) if _is_free(task) else ()


def _folded(task: Task, form: Form, misses: np.ndarray) -> Form | None:
    options, layout = task.options, task.layout
    # Options that are given by mode would not fit the folded modes.
    alike = all(
        map(np.isscalar, (options.l1_reg, options.smoothness, options.non_negative))
    )
    suits = alike and layout.periods and layout.time in task.added
    return form._replace(period=layout.periods[0]) if suits else None


def _has_one_unit(task: Task, form: Form) -> bool:
    return not (form.center or task.units.mixed or form.loss == "poisson")


def _roots(task: Task, form: Form, misses: np.ndarray) -> Form | None:
    suits = _has_one_unit(task, form) and task.non_negative
    return (
        form._replace(stabilizer="sqrt")
        if suits and is_auto(task.options.stabilizer)
        else None
    )


def _poisson(task: Task, form: Form, misses: np.ndarray) -> Form | None:
    is_open = is_auto(task.options.loss) and task.options.stabilizer != "sqrt"
    if task.units.counts and is_open and can_be_positive(task.inputs):
        return form._replace(stabilizer="none", loss="poisson")
    return None


def _balanced(task: Task, form: Form, misses: np.ndarray) -> Form | None:
    if form.center or form.loss == "poisson" or not is_auto(task.options.balance):
        return None
    if form.balance:
        return form._replace(balance=False)
    sizes = slice_sizes(task.inputs.data, task.inputs.dictionaries)
    return form._replace(balance=True) if sizes and sizes.uneven else None


def _huber(task: Task, form: Form, misses: np.ndarray) -> Form | None:
    heavy = np.sqrt(np.mean(misses**2)) > _HEAVY_TAILS * np.median(np.abs(misses))
    suits = heavy and not task.units.counts
    return form._replace(loss="huber") if suits and is_auto(task.options.loss) else None
