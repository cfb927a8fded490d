"""Reads from optimized HLO how often a GPU's host must wait for the device.

It waits for the index of each `conditional`, and for the condition of each `while` whose number of
turns XLA does not know. The library names its loop over iterations `block`.
"""

import re
from typing import NamedTuple

_BRANCHES = r"(?:body|(?:true|false)_computation|branch_computations|to_apply)=(\{.*?\}|\S+)"


class Iteration(NamedTuple):
    waits: float
    """On average, and at least: an inner loop counts once, however often it turns."""
    kernels: int
    """Fusions, copies and library calls, with those of inner loops and branches."""


def usual_iteration(text: str) -> Iteration:
    """Where a second loop repairs doubtful probes, the figures are those of the first."""
    bodies = {
        name: lines.splitlines()
        for name, lines in re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)", text, re.MULTILINE)
    }

    def inside(line: str) -> list[str]:
        """The instructions of a loop or branch, at any depth."""
        if not re.search(r" (while|conditional|call)\(", line):
            return []
        names = re.findall(r"%([\w.-]+)", " ".join(re.findall(_BRANCHES, line)))
        return [each for name in names for own in bodies[name] for each in (own, *inside(own))]

    def of_block(block: str, siblings: list[str]) -> Iteration:
        own = inside(block)
        kernels = sum(bool(re.search(r" (fusion|copy|custom-call|sort)\(", line)) for line in own)
        around = [each for line in siblings if line != block for each in (line, *inside(line))]
        turns = _known_turns(block)
        between = (1 + sum(map(_waits, around))) / turns if turns else 1
        return Iteration(between + sum(map(_waits, own)), kernels)

    return min(
        of_block(line, lines)
        for lines in bodies.values()
        for line in lines
        if " while(" in line and re.search(r'op_name="[^"]*\bblock\)*/while"', line)
    )


def _known_turns(line: str) -> int:
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
    return int(found[1]) if found else 0


def _waits(line: str) -> bool:
    return " conditional(" in line or (" while(" in line and not _known_turns(line))


def coarse_products(lowered: str) -> int:
    """Those of a StableHLO module that a GPU may round to TF32."""
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", lowered)
    return sum("HIGHEST" not in line for line in products)
