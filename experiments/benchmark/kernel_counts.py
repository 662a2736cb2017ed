"""Counting kernel launches and waits of the host in the text of a program compiled for a GPU."""

import functools
import re
from typing import NamedTuple

# These operations only name or order buffers, so they launch nothing.
_BOOKKEEPING = frozenset(
    {
        "add-dependency",
        "after-all",
        "async-done",
        "bitcast",
        "constant",
        "copy-done",
        "get-tuple-element",
        "opt-barrier",
        "parameter",
        "tuple",
    }
)
_COMPUTATION = re.compile(r"^(ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"^ +(?:ROOT )?%[\w.-]+ = .*? ([a-z][\w-]*)\((.*)", re.MULTILINE)
_TRIP_COUNT = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


class Counts(NamedTuple):
    launches: int
    waits: int
    """How often the host reads a flag from the device, to choose a branch or to end a loop."""


def count_kernels(hlo: str) -> Counts:
    """Count what one call of a compiled program does, from its `as_text()`.

    A loop of unknown length counts as one iteration, and a branch as its cheapest arm.
    """
    computations = _COMPUTATION.findall(hlo)
    bodies = {name: body for _, name, body in computations}
    (entry,) = (name for is_entry, name, _ in computations if is_entry)

    @functools.cache
    def of_computation(name: str) -> Counts:
        parts = [of_instruction(*found) for found in _INSTRUCTION.findall(bodies[name])]
        return Counts(sum(part.launches for part in parts), sum(part.waits for part in parts))

    def of_callees(attributes: str, role: str) -> list[Counts]:
        lists = re.findall(rf"\b(?:{role})=(\{{[^}}]*|%[\w.-]+)", attributes)
        return [of_computation(name) for name in re.findall(r"%([\w.-]+)", " ".join(lists))]

    def of_instruction(operation: str, attributes: str) -> Counts:
        match operation:
            case "while":
                (body,) = of_callees(attributes, "body")
                if trips := _TRIP_COUNT.search(attributes):
                    return Counts(body.launches * int(trips[1]), body.waits * int(trips[1]))
                (condition,) = of_callees(attributes, "condition")
                return Counts(body.launches + condition.launches, body.waits + 1)
            case "conditional":
                arms = "branch_computations|true_computation|false_computation"
                cheapest = min(of_callees(attributes, arms))
                return Counts(cheapest.launches, cheapest.waits + 1)
            case "call":
                return of_callees(attributes, "to_apply")[0]
        return Counts(0 if operation in _BOOKKEEPING else 1, 0)

    return of_computation(entry)
