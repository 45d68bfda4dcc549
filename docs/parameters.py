"""Prints docs/parameters.md from the settings. Run it with `make parameters`."""

import json
from dataclasses import Field, fields

from nfisam_ros.settings import Settings

HEAD = """\
# Parameters

The node, `--params FILE` and `--set name=value` all take these names. Start from
[config/robot.yaml](../config/robot.yaml). `make parameters` writes this page from
`nfisam_ros/settings/`.

The node reads them once, at its start. Only `map_file` and `save_file` can be set later. A whole
number is accepted for a decimal one. A value out of range stops the node, and a misspelt name gets
a warning with the nearest match."""


def row(field: Field) -> str:
    spec = field.metadata["spec"]
    allowed = ", ".join(f"`{choice}`" for choice in spec.choices if choice)
    if spec.low is not None:
        allowed = f"{spec.low:.10g} to {spec.high:.10g}"
    cells = f"`{field.name}`", f"`{json.dumps(field.default)}`", spec.unit, allowed
    return "| " + " | ".join([*cells, spec.description.replace("|", "\\|")]) + " |"


if __name__ == "__main__":
    print(HEAD)
    for group in reversed(Settings.__bases__):
        print(f"\n## {group.__doc__}\n")
        print("| Name | Default | Unit | Allowed | Meaning |\n| --- | --- | --- | --- | --- |")
        print("\n".join(row(field) for field in fields(group)))
