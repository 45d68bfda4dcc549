"""Parameter files: ROS 2's layout, or a flat `name: value` mapping."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from nfisam_ros.errors import InputError
from nfisam_ros.io.text import MEBIBYTE, decoded, fault, read_lines
from nfisam_ros.settings.load import checked, is_setting

MAX_BYTES = MEBIBYTE  # Room for ten thousand surveyed beacons.
_MAX_ENTRIES = 100_000  # Aliases can unfold a small file without end.
_SECTION = "ros__parameters"
_OWNED_BY_ROS = ("use_sim_time", "qos_overrides", "start_type_description_service")
_NULLS = ("", "~", "null", "Null", "NULL")

_Entry = tuple[yaml.Node, yaml.Node]


def read_params(path: str | Path) -> dict[str, object]:
    """The checked values of a parameter file. Other nodes' sections are passed over.

    Values are read as text and take their setting's type, so `007` stays an id and `1e-3` is a
    number, whatever YAML would make of them.
    """
    lines = [_plain(line) for line in read_lines(path, MAX_BYTES)]
    if lines and _is_title(lines[0]) and any(":" in line for line in lines):
        lines[0] = ""
    text = "\n".join(lines)
    try:
        documents = list(yaml.compose_all(text, yaml.BaseLoader))
        return _ParameterFile(path).values(documents)
    except yaml.MarkedYAMLError as error:
        unclosed = "flow" in (error.context or "") or "scanning" in (error.context or "")
        mark = error.context_mark if unclosed else error.problem_mark
        cause = f"not valid YAML ({error.problem}); write `name: value`, evenly indented"
        raise fault(path, mark.line + 1 if mark else 1, cause) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise fault(path, line, "holds a control character; remove it") from None
    except (RecursionError, OverflowError):
        cause = f"nested too deeply, or more than the limit of {_MAX_ENTRIES} entries"
        raise InputError(f"{path}: {cause}") from None


def _plain(line: str) -> str:
    """The line without what editors bring and YAML refuses: tabs and typographic quotes."""
    line = re.sub("[\udc80-\udcff]", "\ufffd", line.expandtabs(4))
    return re.sub("[\u2018\u2019]", "'", re.sub("[\u201c\u201d\u201e]", '"', line))


def _is_title(line: str) -> bool:
    """Plain words, unlike a parameter that has only lost its colon."""
    words = line.split()
    plain = not re.search(r"[:=_/%{\[]|^\s*[-#]", line)
    return plain and len(words) > 1 and not is_setting(words[0])


class _ParameterFile:
    def __init__(self, path: str | Path) -> None:
        self._path, self._steps = path, 0

    def values(self, documents: list[yaml.Node]) -> dict[str, object]:
        roots = [root for root in documents if root.value]
        sections = [section for root in roots for section in self._sections(root, "")]
        if not sections:
            return self._read([entry for root in roots for entry in self._entries(root)])
        general = [entries for name, entries in sections if name.endswith("*")]
        named = [(name, entries) for name, entries in sections if not name.endswith("*")]
        ours = [(name, entries) for name, entries in named if _is_ours(name, entries)]
        if len({name for name, _ in ours}) > 1 or not (general or ours):
            names = ", ".join(name for name, _ in ours or named)
            raise InputError(f"{self._path}: has sections for {names}; give it one, named /**")
        values: dict[str, object] = {}
        for entries in (*general, *(entries for _, entries in ours)):
            values |= self._read(entries)
        return values

    def _sections(self, node: yaml.Node, name: str) -> Iterator[tuple[str, list[_Entry]]]:
        entries = self._entries(node)
        found, strays = False, []
        for key, value in entries:
            if key.value == _SECTION:
                found = True
                yield name or "/**", self._entries(value) if value.value else []
            elif is_setting(key.value):
                strays.append(key)
            elif isinstance(value, yaml.MappingNode):
                for section in self._sections(value, f"{name}/{key.value.strip('/')}"):
                    found = True
                    yield section
        if found and strays:
            raise self._fault(strays[0], f"{strays[0].value} is outside {_SECTION}; indent it")
        if name and strays:
            raise self._fault(node, f"put these parameters under a line `{_SECTION}:`")

    def _entries(self, node: yaml.Node) -> list[_Entry]:
        if not isinstance(node, yaml.MappingNode):
            raise self._fault(node, "expected `name: value`, with a space after the colon")
        own: list[_Entry] = []
        merged: dict[str, _Entry] = {}
        for key, value in node.value:
            self._count()
            if not isinstance(key, yaml.ScalarNode):
                raise self._fault(key, "expected a parameter's name")
            if key.value != "<<":
                own.append((key, value))
                continue
            for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                merged = {entry[0].value: entry for entry in self._entries(source)} | merged
        names = {key.value for key, _ in own}
        return own + [entry for name, entry in merged.items() if name not in names]

    def _read(self, entries: list[_Entry]) -> dict[str, object]:
        values: dict[str, object] = {}
        for key, node in entries:
            if key.value.split(".")[0] in _OWNED_BY_ROS:
                continue
            try:
                name, value = checked(decoded(key.value), self._value(node))
            except InputError as error:
                raise self._fault(key, str(error)) from None
            if values.setdefault(name, value) != value:
                raise self._fault(key, f"{name} is set twice, to different values; keep one")
        return values

    def _value(self, node: yaml.Node) -> object:
        """Text, or a list of texts. `A: [1, 2]` and `[A, 1, 2]` in a list both give `A 1 2`."""
        if isinstance(node, yaml.ScalarNode):
            return self._words(node)
        if isinstance(node, yaml.MappingNode):
            return [f"{self._words(key)} {self._words(value)}" for key, value in node.value]
        return [self._words(item) for item in node.value]

    def _words(self, node: yaml.Node) -> str:
        self._count()
        if isinstance(node, yaml.ScalarNode):
            return "" if node.style is None and node.value in _NULLS else decoded(node.value)
        if isinstance(node, yaml.MappingNode):
            raise InputError("expected a value or a list of values here, and no further names")
        return " ".join(self._words(item) for item in node.value)

    def _count(self) -> None:
        self._steps += 1
        if self._steps > _MAX_ENTRIES:
            raise OverflowError

    def _fault(self, node: yaml.Node, cause: str) -> InputError:
        return fault(self._path, node.start_mark.line + 1, cause)


def _is_ours(name: str, entries: list[_Entry]) -> bool:
    """A node may have any name, so its section also shows by holding mostly our settings."""
    names = [key.value for key, _ in entries if key.value not in _OWNED_BY_ROS]
    return name.endswith("/nfisam") or 2 * sum(map(is_setting, names)) > len(names)
