"""What a function's signature says about how to call it."""

import dis
import inspect
import types
from collections.abc import Callable
from typing import Any

WEIGHT_NAMES = ("weights", "weight", "w", "sample_weight")


def weights_parameter(function: Callable[..., Any]) -> str | None:
    """The name of the second parameter, if that makes the function a weighted estimator."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(positional) > 1 and (positional[1].default is positional[1].empty or positional[1].name in WEIGHT_NAMES):
        return positional[1].name
    return None


def requires_key(function: Callable[..., Any]) -> bool:
    """Whether it has a parameter `key` with no default, that is keyword-only or comes after the weights."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return False
    return any(
        p.name == "key"
        and p.default is p.empty
        and (p.kind == p.KEYWORD_ONLY or (i > 1 and p.kind == p.POSITIONAL_OR_KEYWORD))
        for i, p in enumerate(parameters)
    )


def parameter_among(function: Callable[..., Any], names: tuple[str, ...]) -> str | None:
    try:
        return next((name for name in names if name in inspect.signature(function).parameters), None)
    except (TypeError, ValueError):
        return None


def takes_any_arguments(function: Callable[..., Any]) -> bool:
    try:
        return any(p.kind == p.VAR_POSITIONAL for p in inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return True


def reads_parameter(function: Any, name: str | None) -> bool:
    """False only where a plain Python function's code shows that it never looks at the parameter."""
    if not isinstance(function, types.FunctionType) or name not in function.__code__.co_varnames:
        return True
    used = (i.argval for i in dis.get_instructions(function) if "LOAD" in i.opname)
    return any(name == value or (isinstance(value, tuple) and name in value) for value in used)
