"""Whether a mode lists things, whose order means nothing, or places on a scale."""

import re

from ..._text.natural_order import natural_order
from .modes import Labels
from .scales import as_numbers
from .spacing import as_meant

# What a mode's name ends in when its numbers only tell things apart.
_THINGS = re.compile(
    "(id|identifier|code|name|patient|subject|participant|donor|individual|person|"
    "user|customer|item|product|gene|station|sensor|site|store|shop)s?"
)
# What a counter such as "week 3" or "t3" starts with when it counts along a scale.
_STEPS = re.compile(
    "(t|tp|time|timepoint|step|frame|lag|d|day|w|wk|week|month|q|quarter|y|yr|year|fy|"
    "h|hr|hour|min|minute|sec|second|age|visit|wave|period|cycle|epoch|trial|"
    "band|bin|depth|level|layer|dose|em|ex|wl|wavelength)s?"
)


def names_things(labels: Labels, mode: int) -> bool:
    """Names and identifiers do, such as Oslo or P017. Dates and amounts do not."""
    coordinates, title = labels.coords[mode], _words(labels.dims[mode])
    if coordinates is not None:
        coordinates = as_meant(coordinates)
    if coordinates is None or as_numbers(coordinates) is not None:
        counted = coordinates is None or coordinates.dtype.kind in "iuf"
        return counted and bool(title and _THINGS.fullmatch(title[-1]))
    if all(isinstance(label, tuple) for label in coordinates):
        # Several levels in one mode, such as (year, month).
        levels = (
            list(dict.fromkeys(level)) for level in zip(*coordinates, strict=False)
        )
        return any(
            isinstance(level[0], str) and natural_order(level) is None
            for level in levels
        )
    if natural_order(coordinates) is None:
        return True
    # Counters with one prefix number things, unless it or the mode's name is a scale.
    prefixes = {re.sub(r"[\W_]*\d.*", "", label) for label in coordinates}
    words = _words(prefixes.pop()) if len(prefixes) == 1 else []
    return bool(words) and not any(map(_STEPS.fullmatch, [*words, *title]))


def _words(name: object) -> list[str]:
    """The words of patient_id, PatientID or "patient id", in lower case."""
    found = re.findall(
        "[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name if isinstance(name, str) else ""
    )
    return [word.lower() for word in found]
