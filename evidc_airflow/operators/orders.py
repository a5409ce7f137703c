"""A person's decisions for one run, read from the run's conf, its params and the operator."""

from __future__ import annotations

import json
import logging
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from evidc_airflow.core.judge import Orders
from evidc_airflow.core.rules import Rule, nearest
from evidc_airflow.errors import UsageError

if TYPE_CHECKING:
    from airflow.sdk import Context

CONF_KEY = "evidc"

log = logging.getLogger(__name__)


def example_conf(address: str, accept: str) -> str:
    return json.dumps({CONF_KEY: {address: {"accept": accept}}}, ensure_ascii=False)


def read_orders(context: Context, addresses: tuple[str, str], own: Any) -> Orders:
    """Merge the operator's `own` orders with those addressed to its task id or its monitor."""
    # Conf is read directly, since a deployment can stop it from overriding params.
    conf = context["dag_run"].conf or {}
    by_address = conf.get(CONF_KEY) or context["params"].get(CONF_KEY) or {}
    if not _is_mapping_of_mappings(by_address):
        raise UsageError(
            f'"{CONF_KEY}" in the conf or params must name a gate by its monitor or task id, '
            f"as in {example_conf(addresses[-1], 'keep')}."
        )
    if not isinstance(own, Mapping | None):
        raise UsageError(f'orders is {own!r}; set it to a dict such as {{"accept": "keep"}}.')
    given = [by_address[address] for address in addresses if address in by_address]
    if by_address and not given:
        log.warning(
            'This run has decisions for %s, but none for this gate (task "%s", monitor "%s").',
            ", ".join(f'"{address}"' for address in by_address),
            *addresses,
        )
    merged = {name: value for orders in (own or {}, *given) for name, value in orders.items()}
    return Orders(**{name: _read(name, value) for name, value in merged.items()})


def _is_mapping_of_mappings(value: Any) -> bool:
    return isinstance(value, Mapping) and all(isinstance(v, Mapping) for v in value.values())


def _read(name: str, value: Any) -> Any:
    known = [field.name for field in fields(Orders)]
    if name not in known:
        hint = nearest(str(name), known)
        raise UsageError(f'The decision "{name}" is unknown.{hint} Use {", ".join(known)}.')
    if name == "accept":
        return _choose(name, value, {"keep": "keep", "repair": "repair", "true": "repair"}, None)
    if name == "rediscover":
        return _choose(name, value, {"true": True}, False)
    rules = [value] if isinstance(value, str | Rule) else value or []
    if not isinstance(rules, Sequence) or not all(isinstance(rule, str | Rule) for rule in rules):
        raise UsageError(f"{name} is {value!r}; set it to a list of rule ids or texts, in quotes.")
    return tuple(str(rule) for rule in rules if rule)


def _choose(name: str, value: Any, choices: dict[str, Any], no: Any) -> Any:
    # Templates and forms turn values into text, in which "False" would be true.
    word = str(value).strip().lower()
    if word in ("false", "none", ""):
        return no
    if word not in choices:
        raise UsageError(f"{name} is {value!r}; set it to {', '.join(choices)} or false.")
    return choices[word]
