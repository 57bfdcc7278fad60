"""Translate imputers of formats 2 to 4. The first named its release's classes."""

from typing import Any

import numpy as np

from .archive import Arrays

Node = dict[str, Any]

# Each record's type today, and the keys that it has changed.
_RENAMED: dict[str, tuple[str, dict[str, str]]] = {
    "Layout": ("layout", {}),
    "Units": ("units", {}),
    "Limits": ("limits", {}),
    "Graph": ("graph", {"atoms": "eigenvectors"}),
    "Estimates": ("fills", {"fill": "values", "usual_error": "usual_errors"}),
    "Member": ("cp_member", {"draft": "model"}),
    "Draft": ("cp_model", {}),
    "FitReport": ("report", {}),
    "Variant": ("variant", {}),
    "Standard": (
        "scale",
        {"side": "sides", "end": "ends", "centre": "centres", "size": "sizes"},
    ),
    "Field": ("field", {}),
    "Axis": ("axis", {}),
    "Weighing": (
        "weighting",
        {
            "correction": "totals",
            "difficulty": "error_model",
            "calibration": "quantiles",
        },
    ),
    "Blend": ("blend", {}),
    "Correction": ("totals", {}),
    "Difficulty": ("error_model", {}),
    "Calibration": ("quantiles", {}),
}
_RETIRED = "anomalies", "product_of_means"  # fillers, whose weights go to CP


def upgrade(header: Node, arrays: Arrays) -> Node:
    """The header as this release writes it. The ``arrays`` gain those that it needs."""
    version = header["version"]
    if "record" in header["imputer"]:
        header = {key: _translate(header[key]) for key in ("imputer", "parameters")}
        header["imputer"] = _rearrange(header["imputer"])
    old = header["imputer"]
    if old.pop("method_version", None):
        (old["gap_fills"] or {}).pop("bounds", None)
        ensemble = old["ensemble"]
        ensemble |= ensemble.pop("weighting") | {"type": "ensemble"}
        for filler in ensemble["fillers"]:
            for member in filler.get("members", ()):
                member.pop("row_loss", None)
    if version < 5:
        # The weights for new slices are learned again, for today's method.
        old.pop("for_new_slices", None)
        (old["gap_fills"] or {}).pop("kinds", None)
        _simplify(old["ensemble"], arrays)
    return header


def _simplify(ensemble: Node, arrays: Arrays) -> None:
    """Drop what only retired rules used. A dense tensor's fills are saved whole."""

    def store(node: Node, key: str, array: np.ndarray) -> None:
        arrays[name := f"upgraded_{len(arrays)}"] = array
        node[key] = {"type": "array", "name": name}

    ensemble.pop("totals", None)
    fillers = ensemble["fillers"]
    fillers[:] = [filler for filler in fillers if filler["type"] not in _RETIRED]
    for filler in fillers:
        filler.pop("start", None)
    blend = ensemble["blend"]
    names = blend["names"]["items"]
    names[:] = ["cp" if name in _RETIRED else name for name in names]
    # The weights went by depth too, of which a sparse tensor had only one.
    store(blend, "weights", arrays[blend["weights"]["name"]][:, 0])
    if quantiles := ensemble.pop("quantiles", None):
        model = ensemble["error_model"]
        slopes, limits, kinds, counts, independent = (
            arrays[node[key]["name"]]
            for node, key in (
                (model, "coefficients"),
                (model, "limits"),
                (model, "kinds"),
                (quantiles, "counts"),
                (quantiles, "independent"),
            )
        )
        # The features before the fill's level and the kinds are held at usual values.
        first = len(limits) - len(kinds) - 5
        level = slopes[-1] + slopes[:first] @ limits[:first] @ [0.75, 0.25]
        store(model, "coefficients", np.array([0, 0, *slopes[first:-1], level]))
        store(model, "limits", np.vstack([[0, 0], [0, 0], limits[first:]]))
        store(model, "scores", arrays[quantiles["scores"][0]["name"]][None])
        model["count"], model["independent"] = int(counts[0]), float(independent[0])


def _rearrange(old: Node) -> Node:
    """Bring an imputer of format 2 to format 3."""
    trained, listed = old.pop("trained"), old.pop("listed")
    del old["extensions"]
    fillers = _simple_fillers(trained, old, dense=listed is not None)
    members = trained["members"]
    fillers += [{"type": "cp", "members": members}, *map(_field, trained["gaussians"])]
    ensemble = {"type": "ensemble", "fillers": fillers, "units": old.pop("units")}
    tensor = old.pop("given")
    return old | {
        "type": "imputer",
        "method_version": 2,
        "tensor": tensor,
        "ensemble": {**ensemble, "weighting": trained["weighing"]},
        "gap_fills": listed and listed["estimates"],
        "mean_weights": trained["shares"],
        "validation": trained["validation"],
    }


def _translate(entry: Any) -> Any:
    match entry:
        case {"record": name, "fields": fields}:
            kind, keys = _RENAMED.get(name, (name, {}))
            return {"type": kind} | {
                keys.get(k, k): _translate(v) for k, v in fields.items()
            }
        case {"array": name}:
            return {"type": "array", "name": name}
        case {"dictionary": record, "number": number, "length": length}:
            return {"type": "dictionary", **record, "number": number, "length": length}
        case {"tensor": record}:
            arrays = {"values", "coords", "details"} & set(record)
            return {"type": "tensor", **record} | {
                k: _translate(record[k]) for k in arrays
            }
        case {"dict": pairs}:
            return {
                "type": "dict",
                "items": [[*map(_translate, pair)] for pair in pairs],
            }
        case {"list": items}:
            return [*map(_translate, items)]
        case {"tuple": items}:
            return {"type": "tuple", "items": [*map(_translate, items)]}
        case list():
            return {"type": "label", "value": entry}
    return entry


def _simple_fillers(trained: Node, imputer: Node, dense: bool) -> list[Node]:
    """These were not saved, but ran wherever any filler but CP had been tried."""
    fillers: list[Node] = []
    if dense and {name for name, _ in trained["shares"]["items"]} != {"cp"}:
        ordered = imputer["layout"]["ordered"]["items"][:3]
        lines = [{"type": "interpolation", "mode": mode} for mode in ordered]
        graphs = imputer["graphs"]["items"]
        near = [{"type": "neighbours", "mode": mode} for mode, _ in graphs]
        fillers = [{"type": "sum_of_means"}, *lines, *near]
    return fillers


def _field(old: Node) -> Node:
    model = {key: old[key] for key in ("modes", "kept", "groups", "fields")}
    model |= {"type": "series", "period": old["variant"]["period"]}
    model["scale"] = {**old["standard"], "mode": -1}
    return {"type": "gaussian", "variant": old["variant"], "model": model}
