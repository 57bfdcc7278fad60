"""Which forms are worth a try on a tensor, in which order."""

from collections.abc import Callable, Sequence

import numpy as np

from ...._arguments.options import is_auto
from ...._decomposition.posing import can_be_positive
from ...blending.filler import Setup
from .forms import Form, constant_code, slice_sizes, unevenness

# Errors have heavy tails if their root mean square is this many times their median.
_HEAVY_TAILS = 5
# Slices are worth balancing if the largest is this many times the median.
_UNEVEN = 2

# Given the best form so far and its held-out errors, the next to try, if any.
Change = Callable[[Setup, Form, np.ndarray], Form | None]


def first_form(setup: Setup) -> Form:
    """The form that the options ask for, and the plainest where they are open."""
    options, units, inputs = setup.options, setup.data.units, setup.inputs
    loss = "squared" if is_auto(options.loss) else options.loss
    stabilizer = "sqrt" if options.stabilizer == "sqrt" else "none"
    form = Form(stabilizer, options.balance is True, loss=loss)
    as_given = options.balance is (units.mode is None)
    if (units.mode is None and not units.offset) or as_given or not _is_free(setup):
        return form
    signed = not form.models_rates and options.non_negative is False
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


def _is_free(setup: Setup) -> bool:
    return not setup.options.search_space(setup.inputs).pins_a_penalty


def changes(setup: Setup) -> Sequence[Change]:
    """No change is open under a pinned penalty, which is in the data's own units."""
    return (_folded, _roots, _poisson, _balanced, _huber) if _is_free(setup) else ()


def _folded(setup: Setup, form: Form, misses: np.ndarray) -> Form | None:
    options, layout = setup.options, setup.data.layout
    suits = layout.periods and layout.time in setup.added and not options.go_by_mode
    return form._replace(period=layout.periods[0]) if suits else None


def _has_one_unit(setup: Setup, form: Form) -> bool:
    return not (form.center or setup.data.units.mixed or form.models_rates)


def _roots(setup: Setup, form: Form, misses: np.ndarray) -> Form | None:
    suits = _has_one_unit(setup, form) and setup.data.cells.non_negative
    is_open = is_auto(setup.options.stabilizer)
    return form._replace(stabilizer="sqrt") if suits and is_open else None


def _poisson(setup: Setup, form: Form, misses: np.ndarray) -> Form | None:
    is_open = is_auto(setup.options.loss) and setup.options.stabilizer != "sqrt"
    if setup.data.units.counts and is_open and can_be_positive(setup.inputs):
        return form._replace(stabilizer="none", loss="poisson")
    return None


def _balanced(setup: Setup, form: Form, misses: np.ndarray) -> Form | None:
    if form.center or form.models_rates or not is_auto(setup.options.balance):
        return None
    if form.balance:
        return form._replace(balance=False)
    uneven = unevenness(slice_sizes(setup.inputs)) > _UNEVEN
    return form._replace(balance=True) if uneven else None


def _huber(setup: Setup, form: Form, misses: np.ndarray) -> Form | None:
    heavy = np.sqrt(np.mean(misses**2)) > _HEAVY_TAILS * np.median(np.abs(misses))
    suits = heavy and not setup.data.units.counts and is_auto(setup.options.loss)
    return form._replace(loss="huber") if suits else None
