"""Copies of the parameter files that rcl's strict parser accepts."""

from collections.abc import Collection, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path

import yaml

from nfisam_ros.errors import InputError
from nfisam_ros.io.params import MAX_BYTES
from nfisam_ros.io.text import read_lines
from nfisam_ros.settings.load import is_setting

TEXT, MAPPING = "tag:yaml.org,2002:str", "tag:yaml.org,2002:map"


def tolerant_copies(arguments: Sequence[str], folder: Path) -> dict[str, str]:
    """For each `--params-file`, the path of a copy in `folder`.

    rcl refuses `[0.2, 0]` for mixing types, and reads the id `007` as 7. So a setting's list is
    handed over as text, which `make_settings` converts. A flat file gets the section `/**`.
    """
    copies = {}
    for index, path in enumerate(_paths(arguments)):
        copies[path] = str(folder / f"{index}.yaml")
        Path(copies[path]).write_text(yaml.serialize(_tolerant(path)[0], width=10**9), "utf-8")
    return copies


def unused_files(arguments: Sequence[str], given: Collection[str]) -> list[str]:
    """The files that hold settings, of which the node was `given` none."""
    return [p for p in _paths(arguments) if (own := _tolerant(p)[1]) and own.isdisjoint(given)]


def _paths(arguments: Sequence[str]) -> list[str]:
    return [path for option, path in pairwise(arguments) if option == "--params-file"]


@cache  # A pipe can be read only once.
def _tolerant(path: str) -> tuple[yaml.Node, set[str]]:
    """The copy's root, and the settings that any of its sections names."""
    # A comment in a legacy code page must not spoil the file.
    text = "\n".join(read_lines(path, MAX_BYTES)).encode(errors="replace").decode()
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}:{mark.line + 1}" if mark else path
        cause = getattr(error, "problem", "it holds a control character")
        raise InputError(f"{where}: is not YAML: {cause}") from None
    if not isinstance(root, yaml.MappingNode):
        raise InputError(f"{path}: holds no parameters; write lines of `name: value`")
    mappings: set[yaml.Node] = set()
    _quote_lists(root, mappings)
    names = {str(key.value) for mapping in mappings for key, _ in mapping.value}
    if not any(isinstance(value, yaml.MappingNode) for _, value in root.value):
        for section in ("ros__parameters", "/**"):
            root = yaml.MappingNode(MAPPING, [(yaml.ScalarNode(TEXT, section), root)])
    return root, set(filter(is_setting, names))


def _quote_lists(mapping: yaml.MappingNode, seen: set[yaml.Node]) -> None:
    seen.add(mapping)
    for key, value in mapping.value:
        if isinstance(value, yaml.MappingNode) and value not in seen:
            _quote_lists(value, seen)
        elif isinstance(value, yaml.SequenceNode) and is_setting(str(key.value)):
            value.value = [
                yaml.ScalarNode(TEXT, item.value, style='"')
                if isinstance(item, yaml.ScalarNode)
                else item
                for item in value.value or [yaml.ScalarNode(TEXT, "")]
            ]
