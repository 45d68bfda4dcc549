"""The JSON Schema of a saved map, of any version. A `title` says what a value must be."""

from typing import Any

from nfisam_ros.frontend.calibration.model import TERMS

Schema = dict[str, Any]
LARGEST = 1e18  # Products of such numbers stay finite.


def _number(least: float = -LARGEST, kind: str = "number") -> Schema:
    title = "a whole number" if kind == "integer" else "a finite number"
    title += f" of at least {least:g}" * (least > -LARGEST)
    return {"type": kind, "minimum": least, "maximum": LARGEST, "title": title}


def _list(items: Schema, title: str, least: int = 0, most: int = 10**9) -> Schema:
    return {"type": "array", "items": items, "minItems": least, "maxItems": most, "title": title}


def _object(required: Schema, optional: Schema) -> Schema:
    properties = required | optional
    return {
        "type": "object",
        "properties": properties,
        "required": [*required],
        "title": "an object",
    }


def _by_id(values: Schema) -> Schema:
    names = {"minLength": 1, "title": "keyed by ids that are not empty"}
    return _object({}, {}) | {"additionalProperties": values, "propertyNames": names}


def _terms(*names: str) -> Schema:
    terms = {
        name: _object(
            {"value": _number(1e-3) if name in _SCALES else _number(), "sigma": _number(0)}, {}
        )
        for name in names
    }
    known = {"enum": list(names), "title": f"made of {', '.join(names)}"}
    return _object({}, terms) | {"propertyNames": known}


_SCALES = "range_scale", "odometry_scale"
_FLAG = {"type": "boolean", "title": "true or false"}
_ID = {"type": "string", "title": "an id"}
_ARRAY = {"type": "array", "title": "a list"}  # Of numbers. They are many, so numpy checks them.
_MODE = _object({"weight": _number(0), "mean": _ARRAY, "covariance": _ARRAY}, {})
_BEACON = _object(
    {"resolved": _FLAG, "modes": _list(_MODE, "a list of at least one mode", 1)},
    {
        "tolerance": _number(0),
        "level": _number(),
        "calibration": _terms("height", "range_offset"),
        "square_excess": _number(),
        "ranges": _ARRAY,
        "heard": _ARRAY,
        "missed": _number(0, "integer"),
        "stale": _FLAG,
    },
) | {
    "if": {"properties": {"resolved": {"const": True}}, "required": ["resolved"]},
    "then": {"required": ["tolerance"]},
}
_CONDITIONAL = _object(
    {"beacon": _ID, "given": _list(_ID, "a list of ids"), "gain": _ARRAY, "covariance": _ARRAY}, {}
)
_POINT = _object(
    {"place": _list(_number(), "2 or 3 finite numbers", 2, 3), "tolerance": _number(1e-9)}, {}
)
SCHEMA = _object(
    {
        "version": _number(1, "integer"),
        "calibration": _terms(*(name for names in TERMS.values() for name in names)),
        "beacons": _by_id(_BEACON),
    },
    {
        "floor": _number(),
        "antenna_height": _number(),
        "frame": _object(
            {},
            {
                "survey": _by_id(_POINT),
                "origin": _list(_number(), "2 finite numbers", 2, 2),
                "datum": _list(_number(), "3 finite numbers", 3, 3),
            },
        ),
        "joint": _object({"covariance": _ARRAY, "conditionals": _list(_CONDITIONAL, "a list")}, {}),
    },
)
