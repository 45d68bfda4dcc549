"""Settings that list an id and some numbers in each entry."""

import json
import math

from nfisam_ros.errors import InputError


def parse(entry: str, setting: str, *forms: str) -> tuple[str, list[float]]:
    """An entry in one of the forms, such as `id x y`. An id may stand in double quotes."""
    name, *words = entry.split() or [""]
    try:
        if name.startswith('"'):
            name, end = json.JSONDecoder().raw_decode(entry.lstrip())
            words = entry.lstrip()[end:].split()
        numbers = [float(word) for word in words]
    except ValueError:
        numbers = []
    if all(len(numbers) != form.count(" ") for form in forms) or not all(
        map(math.isfinite, numbers)
    ):
        wanted = " or ".join(map(repr, forms))
        raise InputError(f"{setting}: cannot read {entry[:80]!r}; write each entry as {wanted}")
    return name, numbers


def written(name: str, *numbers: float) -> str:
    """The entry that `parse` reads, to a millimetre."""
    plain = name.split() == [name] and not name.startswith('"')
    words = (f"{round(number, 3) + 0.0:.3f}" for number in numbers)
    return " ".join([name if plain else json.dumps(name, ensure_ascii=False), *words])
