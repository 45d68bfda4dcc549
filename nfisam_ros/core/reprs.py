"""How factors and results print: on one line, with six digits."""

import numpy as np

_MOST_ITEMS = 8


def call_text(name: str, *values: object, **named: object) -> str:
    """Such as `Range('X0', 'L1', metres=5, sigma=0.1)`. A named value of None is left out."""
    options = (f"{key}={_text(value)}" for key, value in named.items() if value is not None)
    return f"{name}({', '.join([*map(_text, values), *options])})"


def spread(covariance: np.ndarray) -> dict[str, np.ndarray]:
    """A covariance by name, or only its sigmas if they say all."""
    if np.count_nonzero(covariance) > np.count_nonzero(covariance.diagonal()):
        return {"covariance": covariance}
    return {"sigmas": np.sqrt(covariance.diagonal())}


def _text(value: object) -> str:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        rest = [f"... {len(value) - _MOST_ITEMS} more"] * (len(value) > _MOST_ITEMS)
        return f"[{', '.join([*map(_text, value[:_MOST_ITEMS]), *rest])}]"
    return repr(value)
