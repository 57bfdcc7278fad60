"""Translate an imputer of format 2, whose tree named the classes of that release."""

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
    old = _translated(header["imputer"])
    trained, listed = old.pop("trained"), old.pop("listed")
    units, extensions = old.pop("units"), old.pop("extensions")["items"]
    simple = _simple_fillers(trained, old, dense=listed is not None)
    old |= {
        "type": "imputer",
        "method_version": 2,
        "tensor": old.pop("given"),
        "ensemble": _ensemble(simple, trained, {**trained, "units": units}),
        "gap_fills": listed and listed["estimates"],
        "mean_weights": trained["shares"],
        "validation": trained["validation"],
        "for_new_slices": {
            "type": "dict",
            "items": [
                [
                    mode,
                    _ensemble(_carried_on(simple, old["layout"], mode), trained, part),
                ]
                for mode, part in extensions
            ],
        },
    }
    return {"imputer": old, "parameters": _translated(header["parameters"])}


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
        ordered = imputer["layout"]["ordered"]["items"]
        modes = {
            "interpolation": ordered[:3],
            "anomalies": ordered[:1],
            "neighbours": [mode for mode, _ in imputer["graphs"]["items"]],
        }
        fillers = [
            {"type": kind, "mode": mode} for kind in modes for mode in modes[kind]
        ]
        fillers.insert(0, {"type": "sum_of_means"})
    if trained["means"] is not None:
        fillers.append({"type": "product_of_means", "vectors": trained["means"]})
    return fillers


def _carried_on(simple: list[Node], layout: Node, mode: int) -> list[Node]:
    """Those that ran on new slices of a mode."""
    pooling = (
        () if mode in layout["ordered"]["items"] else ("sum_of_means", "anomalies")
    )
    own_graph = {"type": "neighbours", "mode": mode}
    return [f for f in simple if f["type"] not in pooling and f != own_graph]


def _ensemble(simple: list[Node], trained: Node, part: Node) -> Node:
    """``part`` is the fit's own record, or that of the new slices of a mode."""
    noises = part.get("noises", [0.0] * len(trained["members"]))
    # Rows for new slices were fitted by least squares, whatever the model's loss.
    members = [
        {**member, "row_loss": "squared", "noise": noise}
        for member, noise in zip(trained["members"], noises, strict=True)
    ]
    fillers = [*simple, {"type": "cp", "members": members}]
    for number, old in enumerate(part["gaussians"]):
        model = {key: old[key] for key in ("modes", "kept", "groups", "fields")}
        model |= {"type": "series", "period": old["variant"]["period"]}
        model["scale"] = {**old["standard"], "mode": -1}
        fillers.append({"type": "gaussian", "variant": old["variant"], "model": model})
        if "mode" in part:
            kept = list(old["kept"]["items"])
            kept[old["modes"]["items"].index(part["mode"])] = None
            model["kept"] = {"type": "tuple", "items": kept}
            fillers[-1] |= {"start": part["start"], "level": part["levels"][number]}
    weighting, units = part["weighing"], part["units"]
    return {
        "type": "ensemble",
        "fillers": fillers,
        "weighting": weighting,
        "units": units,
    }
