"""Prints docs/parameters.md from the settings. Run it with `make parameters`."""

import json
from dataclasses import Field, fields

from nfisam_ros.settings import Settings

HEAD = """\
# Parameters

The node, `--params` and `--set` take these. Start from [config/robot.yaml](../config/robot.yaml).
Only `map_file` and `save_file` can change while the node runs.
`make parameters` writes this page."""


def row(field: Field) -> str:
    spec = field.metadata["spec"]
    allowed = ", ".join(f"`{choice}`" for choice in spec.choices if choice)
    if spec.low is not None:
        allowed = f"{spec.low:.10g} to {spec.high:.10g}"
    default = f"`{json.dumps(field.default)}` {spec.unit}".strip()
    meaning = spec.description.replace("|", "\\|") + f" ({allowed})" * bool(allowed)
    return f"| `{field.name}` | {default} | {meaning} |"


if __name__ == "__main__":
    print(HEAD)
    for group in reversed(Settings.__bases__):
        print(f"\n## {group.__doc__}\n")
        print("| Name | Default | Meaning, and what is allowed |\n| --- | --- | --- |")
        print("\n".join(row(field) for field in fields(group)))
