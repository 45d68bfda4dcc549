"""The settings that would read a range message of an unknown type, from its names and values."""

import re
from collections.abc import Sequence
from typing import Any

from nfisam_ros.io.messages.fields import field_names, is_list, is_number

_RANGE = re.compile(r"(?i)rang|dist|^dis$|met(re|er)s|^[cm]?m$")
_NO_RANGE = re.compile(r"(?i)^(min|max|num)|(min|max)$|var|std|sigma|err|qual|valid|count|time")
_ID = re.compile(r"(?i)(ids?|addr(ess(es)?)?|macs?|anchors?|beacons?|names?)$")
_FAR_END = re.compile(r"(?i)anchor|beacon|dest|target|remote|peer|responder")
_NEAR_END = re.compile(r"(?i)tag|source|src|own|self|initiator|frame|seq")
_UNIT = re.compile(r"(?i)(?:^|_)([cm]?m)$")
_NUMBER = r"(?P<range>[-.\d]+)"
# From the most to the least particular.
_PATTERNS = (
    rf"(?P<id>\w+)\[[^]]*\]={_NUMBER}",  # 1151[5.0,8.0,2.2]=6.48
    rf"AN\d+,(?P<id>\w+),(?:[^,]*,){{3}}{_NUMBER}",  # AN0,1151,5.0,8.0,2.2,6.48
    rf"(?i)(?:\bid|anchor|beacon|from)\w*\W+(?P<id>\w+).*?(?:range|dist)\w*\W+?{_NUMBER}",
    rf"(?P<id>\w+)\W?[:=]\s*{_NUMBER}",  # A0:2.44
    rf"(?<![\w.])(?P<id>\w+)[,;\s]+{_NUMBER}",  # A0 2.44
    rf"^\s*{_NUMBER}\s*[cm]*\s*$",
)
_UNIT_AFTER = re.compile(r"\s*([cm]?m)(?![\w:=])")


def guess_settings(messages: Sequence[Any]) -> dict[str, str]:
    """Settings by name, from the first message that suggests any. Empty if none does.

    They hold `range_unit` only if the field's name or the text states it.
    """
    for message in messages:
        if found := _of_items(message) or _of_fields(message, "") or _of_text(message):
            return found
    return {}


def _of_items(message: Any) -> dict[str, str]:
    """A list of messages that each hold a range."""
    for name in field_names(message):
        items = getattr(message, name)
        if is_list(items) and len(items) and (found := _of_fields(items[0], name)):
            return found
    return {}


def _of_fields(message: Any, list_field: str) -> dict[str, str]:
    """A number, or outside a list also an array of numbers, with the id beside it."""
    values = {name: getattr(message, name) for name in field_names(message)}
    numbers = [
        name
        for name, value in values.items()
        if is_number(value) or (not list_field and _is_array(value))
    ]
    plausible = [name for name in numbers if not (_ID.search(name) or _NO_RANGE.search(name))]
    named = [name for name in plausible if _RANGE.search(name)]
    if not named and (len(plausible) != 1 or list_field):
        return {}
    field = (named or plausible)[0]
    many = is_list(values[field])
    found = {"range_list_field": list_field} if list_field else {}
    found["range_list_field" if many else "range_field"] = field
    ids = [name for name in values if _ID.search(name) and is_list(values[name]) == many]
    ids = [name for name in ids if not field_names(values[name])]
    ids.sort(key=lambda name: (not _FAR_END.search(name), bool(_NEAR_END.search(name))))
    found |= {"range_id_field": ids[0]} if ids else {}
    return found | _unit(_UNIT.search(field))


def _of_text(message: Any) -> dict[str, str]:
    for name in field_names(message):
        text = getattr(message, name)
        for pattern in _PATTERNS if isinstance(text, str) else ():
            for match in re.finditer(pattern, text[:2000]):
                if re.fullmatch(r"\d+\.?\d*", match["range"]):
                    field = {} if name == "data" else {"range_field": name}
                    unit = _unit(_UNIT_AFTER.match(text, match.end("range")))
                    return field | {"range_pattern": pattern} | unit
    return {}


def _unit(stated: re.Match[str] | None) -> dict[str, str]:
    return {"range_unit": stated[1].lower()} if stated else {}


def _is_array(value: Any) -> bool:
    return is_list(value) and len(value) > 0 and is_number(value[0])
