"""Parameter files: ROS 2's layout, or a flat `name: value` mapping."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import yaml

from nfisam_ros.errors import InputError
from nfisam_ros.io.text import MEBIBYTE, decoded, fault, read_lines
from nfisam_ros.settings.load import checked, is_setting

MAX_BYTES = MEBIBYTE  # Room for ten thousand surveyed beacons.
_MAX_ENTRIES = 100_000  # Aliases can unfold a small file without end.
_SECTION = "ros__parameters"
_OWNED_BY_ROS = ("use_sim_time", "qos_overrides", "start_type_description_service")
_TEXT = yaml.BaseDumper.DEFAULT_SCALAR_TAG
_NULLS = ("", "~", "null", "Null", "NULL")

_Entry = tuple[yaml.Node, yaml.Node]


def read_params(path: str | Path) -> dict[str, object]:
    """The checked values of a parameter file. Other nodes' sections are passed over.

    Values are read as text and take their setting's type, so `007` stays an id and `1e-3` is a
    number, whatever YAML would make of them.
    """
    with _opened(path) as file:
        return file.values()


def for_rcl(path: str | Path) -> tuple[str, set[str]]:
    """A file's text as ROS's strict parser accepts it, and the settings that it names.

    rcl refuses `[0.2, 0]` for mixing types, and reads the id `007` as 7, so settings become text.
    """
    sections: dict[str, dict[str, yaml.Node]] = {}
    with _opened(path) as file:
        for name, entries in file.sections():
            own = sections.setdefault(name, {})
            own |= {key.value: file.as_text(key, node) for key, node in entries}
    root = _mapping({n: _mapping({_SECTION: _mapping(own)}) for n, own in sections.items()})
    names = {name for own in sections.values() for name in own if is_setting(name)}
    return yaml.serialize(root, None, yaml.BaseDumper, width=10**9, allow_unicode=True), names


@contextmanager
def _opened(path: str | Path) -> Iterator["_ParameterFile"]:
    lines = [_plain(line) for line in read_lines(path, MAX_BYTES)]
    if lines and _is_title(lines[0]) and any(":" in line for line in lines):
        lines[0] = ""
    text = "\n".join(lines)
    try:
        yield _ParameterFile(path, list(yaml.compose_all(text, yaml.BaseLoader)))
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


def _mapping(values: Mapping[str, yaml.Node]) -> yaml.Node:
    entries = [(yaml.ScalarNode(_TEXT, name), node) for name, node in values.items()]
    return yaml.MappingNode(yaml.BaseDumper.DEFAULT_MAPPING_TAG, entries)


def _plain(line: str) -> str:
    """The line without what editors bring and YAML refuses: tabs and typographic quotes."""
    line = re.sub("[\u201c\u201d\u201e]", '"', line.expandtabs(4))
    return re.sub("[\u2018\u2019]", "'", line)


def _is_title(line: str) -> bool:
    """Plain words, unlike a parameter that has only lost its colon."""
    words = line.split()
    plain = not re.search(r"[:=_/%{\[]|^\s*[-#]", line)
    return plain and len(words) > 1 and not is_setting(words[0])


class _ParameterFile:
    def __init__(self, path: str | Path, documents: list[yaml.Node]) -> None:
        self._path, self._roots, self._steps = path, [each for each in documents if each.value], 0

    def sections(self) -> list[tuple[str, list[_Entry]]]:
        """Each node's name, with its parameters. A flat file is for any node."""
        found = [section for root in self._roots for section in self._sections(root, "")]
        return found or [("/**", [entry for root in self._roots for entry in self._entries(root)])]

    def as_text(self, key: yaml.Node, node: yaml.Node) -> yaml.Node:
        """A setting's value in quotes. ROS cannot state an empty list, so that holds empty text."""
        if not is_setting(key.value):
            return node
        try:
            value = self._value(node)
        except InputError as error:
            raise self._fault(key, str(error)) from None
        if isinstance(value, str):
            return yaml.ScalarNode(_TEXT, value, style='"')
        items = [yaml.ScalarNode(_TEXT, item, style='"') for item in value or [""]]
        return yaml.SequenceNode(yaml.BaseDumper.DEFAULT_SEQUENCE_TAG, items)

    def values(self) -> dict[str, object]:
        sections = self.sections()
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

    def _value(self, node: yaml.Node) -> str | list[str]:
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
