"""A person's decisions for one run."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class Orders:
    """Rules are named by id or by text."""

    accept: Literal["repair", "keep"] | None = None
    pin: tuple[str, ...] = ()
    unpin: tuple[str, ...] = ()
    mute: tuple[str, ...] = ()
    unmute: tuple[str, ...] = ()
    rediscover: bool = False
