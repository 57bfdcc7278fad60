"""Which object of a saved imputer stands for which class, and each key for which field.

The manual's page on the file format describes them. The names on the left are the
format, and change only with its version. Classes and fields may be renamed freely.
"""

import dataclasses
from typing import Any, NamedTuple

from .._imputation.blending.blend import Blend
from .._imputation.blending.ensemble import CellFills, Ensemble
from .._imputation.blending.intervals import ErrorModel
from .._imputation.bounds import FillLimits
from .._imputation.fillers import FILLERS
from .._imputation.fillers.cp.member import Member
from .._imputation.fillers.gaussian.bands import Axis
from .._imputation.fillers.gaussian.field import Field
from .._imputation.fillers.gaussian.series import SeriesModel, Variant
from .._imputation.inspection.graph import GraphSpectrum
from .._imputation.inspection.layout import Layout, RowLevels
from .._imputation.inspection.transforms import Scale, Transforms
from .._imputation.inspection.units import Units
from .._imputation.state import ImputerState
from .._model import FitReport
from .._model.raw import RawModel


class Part(NamedTuple):
    """A class, and by each key in the file the field that it fills."""

    kind: Any
    fields: dict[str, str]


def _part(kind: Any, keys: str, **renamed: str) -> Part:
    return Part(kind, {key: key for key in keys.split()} | renamed)


def _with_public_fields(kind: Any, left_out: str = "") -> Part:
    names = [field.name for field in dataclasses.fields(kind) if field.name != left_out]
    return Part(kind, {name: name for name in names if not name.startswith("_")})


_PARTS = {
    "imputer": _part(
        ImputerState,
        "tensor layout graphs limits ensemble gap_fills unfillable ignored has_spikes "
        "validation for_new_slices max_gap",
        mean_weights="shares",
    ),
    "layout": _part(
        Layout, "shape rows places steps ordered series time periods levels"
    ),
    "levels": _part(RowLevels, "codes lengths has_columns"),
    "graph": _part(GraphSpectrum, "eigenvalues points", eigenvectors="atoms"),
    "limits": _part(FillLimits, "lower upper exists floor"),
    "fills": _part(CellFills, "values usual_errors variables"),
    "units": _part(
        Units, "mode centres sizes mixed counts zero_share offset transforms"
    ),
    "transforms": _part(Transforms, "mode knees turns origins"),
    "ensemble": _part(
        Ensemble, "fillers units blend error_model error errors variable_errors"
    ),
    "blend": _part(Blend, "names kinds weights"),
    "error_model": _part(
        ErrorModel,
        "knots kinds limits coefficients series_terms scores count independent",
    ),
    "cp_member": _part(Member, "model settings undetermined noise"),
    "cp_model": _part(RawModel, "weights codes factors dictionaries report"),
    "report": _with_public_fields(FitReport, "constraints"),
    "variant": _part(Variant, "roots period across"),
    "series": _part(SeriesModel, "period modes kept scale groups fields"),
    "scale": _part(Scale, "mode centres sizes sides ends"),
    "field": _part(Field, "axes covariances"),
    "axis": _part(Axis, "kind starts basis"),
}


def parts() -> dict[str, Part]:
    """By its ``type`` in a file, everything that a file can name."""
    return _PARTS | {name: _with_public_fields(kind) for name, kind in FILLERS.items()}
