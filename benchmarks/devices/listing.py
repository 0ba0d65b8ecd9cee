"""Reading the cost of one step from the text of a compiled program."""

import re
from collections.abc import Iterator
from typing import NamedTuple

# The `jax.named_scope` around f. The compilers keep it in the name of each of f's operations.
SCOPE = "smooth_part"

_GRADIENT = re.compile(rf'op_name="[^"]*transpose\([^"]*{SCOPE}')
_VALUE = re.compile(rf'op_name="[^"]*{SCOPE}\)*/reduce_sum')
_HEADER = re.compile(r"(ENTRY )?%([\w.-]+) \(.*\{$")
_OPCODE = re.compile(r" = .*? ([a-z][a-z-]*)\(")
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_CONTROL = {"while", "call", "conditional"}

Program = dict[str, list[str]]  # the instructions of each computation


class Step(NamedTuple):
    launches: int
    cycles: int  # only the TPU's compiler estimates them


def step(text: str) -> Step:
    """One trip of the step's loop, in which each inner loop is tested once and takes no trip.

    That loop is the deepest to take f's gradient. One that also takes f's value comes first, since
    a loop of Hessian products does not.
    """
    program = _parse(text)
    ranked: dict[tuple[bool, int], list[Step]] = {}
    for body, depth in _loops(program, "ENTRY", 0):
        trip = list(_trip(program, body))
        whole = "\n".join(_with_fused(program, trip))
        if _GRADIENT.search(whole):
            ranked.setdefault((bool(_VALUE.search(whole)), depth), []).append(_cost(trip))
    found = ranked[max(ranked)] if ranked else []
    if len(found) != 1:
        raise ValueError(f"expected one loop that could be the step's, but found {found}")
    return found[0]


def _parse(text: str) -> Program:
    program: Program = {}
    lines: list[str] = []
    for line in text.splitlines():
        if header := _HEADER.match(line):
            lines = program["ENTRY" if header[1] else header[2]] = []
        elif _OPCODE.search(line):
            lines.append(line)
    return program


def _opcode(line: str) -> str:
    return _OPCODE.findall(line)[0]


def _named(line: str, keys: str) -> list[str]:
    """The computations that the instruction names under any of `keys`."""
    values = re.findall(rf"\b(?:{keys})=(\{{[^}}]*|\S+)", line)
    return re.findall(r"%([\w.-]+)", " ".join(values))


def _trip(program: Program, name: str) -> Iterator[str]:
    """The instructions of a computation, with its calls, its branches and its loops' tests."""
    for line in program[name]:
        yield line
        if _opcode(line) in _CONTROL:
            for inner in _named(line, r"condition|to_apply|\w+_computations?"):
                yield from _trip(program, inner)


def _loops(program: Program, name: str, depth: int) -> Iterator[tuple[str, int]]:
    for line in _trip(program, name):
        for body in _named(line, "body"):
            yield body, depth
            yield from _loops(program, body, depth + 1)


def _with_fused(program: Program, lines: list[str]) -> Iterator[str]:
    for line in lines:
        yield line
        for fused in _named(line, "calls"):
            yield from _with_fused(program, program[fused])


def _cost(lines: list[str]) -> Step:
    opcodes = [opcode for opcode in map(_opcode, lines) if not opcode.endswith("-done")]
    cycles = re.findall(r'"estimated_cycles":"(\d+)"', "\n".join(lines))
    launches = sum(opcode not in _NO_LAUNCH | _CONTROL for opcode in opcodes)
    return Step(launches, sum(map(int, cycles)))
