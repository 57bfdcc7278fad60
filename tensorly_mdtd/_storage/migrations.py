"""Translate imputers of formats 2 and 3. The first named its release's classes."""

from typing import Any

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


def upgraded(header: Node) -> Node:
    """The header as this release writes it, for the same arrays."""
    if "record" in header["imputer"]:
        header = {key: _translated(header[key]) for key in ("imputer", "parameters")}
        header["imputer"] = _rearranged(header["imputer"])
    old = header["imputer"]
    if old.pop("method_version", None):
        # The weights for new slices are learned again, for today's method.
        old.pop("for_new_slices", None)
        (old["gap_fills"] or {}).pop("bounds", None)
        ensemble = old["ensemble"]
        ensemble |= ensemble.pop("weighting") | {"type": "ensemble"}
        fillers = ensemble["fillers"]
        for member in (m for filler in fillers for m in filler.get("members", ())):
            member.pop("row_loss", None)
        # This one learned nothing, and the fills that it had a part in are saved.
        fillers[:] = [filler for filler in fillers if filler["type"] != "anomalies"]
    return header


def _rearranged(old: Node) -> Node:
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


def _translated(entry: Any) -> Any:
    match entry:
        case {"record": name, "fields": fields}:
            kind, keys = _RENAMED.get(name, (name, {}))
            return {"type": kind} | {
                keys.get(k, k): _translated(v) for k, v in fields.items()
            }
        case {"array": name}:
            return {"type": "array", "name": name}
        case {"dictionary": record, "number": number, "length": length}:
            return {"type": "dictionary", **record, "number": number, "length": length}
        case {"tensor": record}:
            arrays = {"values", "coords", "details"} & set(record)
            return {"type": "tensor", **record} | {
                k: _translated(record[k]) for k in arrays
            }
        case {"dict": pairs}:
            return {
                "type": "dict",
                "items": [[*map(_translated, pair)] for pair in pairs],
            }
        case {"list": items}:
            return [*map(_translated, items)]
        case {"tuple": items}:
            return {"type": "tuple", "items": [*map(_translated, items)]}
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
    if trained["means"] is not None:
        fillers.append({"type": "product_of_means", "vectors": trained["means"]})
    return fillers


def _field(old: Node) -> Node:
    model = {key: old[key] for key in ("modes", "kept", "groups", "fields")}
    model |= {"type": "series", "period": old["variant"]["period"]}
    model["scale"] = {**old["standard"], "mode": -1}
    return {"type": "gaussian", "variant": old["variant"], "model": model}
