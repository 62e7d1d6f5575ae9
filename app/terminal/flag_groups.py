"""Lets several commands share one definition of a group of flags."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

Command = Callable[..., None]


def with_flags(command: Command, parameter: str, build: Callable[..., Any]) -> Command:
    """Gives a command the flags of `build` in place of its `parameter`, which receives what `build` makes of them.

    A flag that the command defines itself stays its own.
    """
    own = inspect.signature(command).parameters
    flags = {name: flag for name, flag in inspect.signature(build).parameters.items() if name not in own}

    @functools.wraps(command)
    def wrapper(**values: Any) -> None:
        built = build(**{name: values.pop(name) for name in flags})
        command(**{parameter: built}, **values)

    merged = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own.values(), *flags.values()) if p.name != parameter]
    wrapper.__dict__["__signature__"] = inspect.Signature(merged)
    wrapper.__annotations__ = {each.name: each.annotation for each in merged}
    return wrapper
