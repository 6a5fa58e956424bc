"""Which compiled code a processor can run: its own, and that of the standard levels it reaches."""

import functools
from typing import NamedTuple

from numba.core.registry import cpu_target


class Processor(NamedTuple):
    """A target, as LLVM names it. With no `features`, it has those that its `name` implies."""

    triple: str
    name: str
    features: str = ""


# The levels of the x86-64 psABI, best first, each with all the features that its code may use.
_V2 = {"cx16", "sahf", "popcnt", "crc32", "sse3", "ssse3", "sse4.1", "sse4.2"}
_V3 = _V2 | {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
_V4 = _V3 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"}
_X86_LEVELS = {"x86-64-v4": _V4, "x86-64-v3": _V3}


def this_processor() -> Processor:
    """What numba compiles for: the real one, unless NUMBA_CPU_NAME says otherwise."""
    return Processor(*cpu_target.target_context.codegen().magic_tuple())


def portable_target(host: Processor) -> Processor:
    """What to compile for on `host`, which has to run the code too, if it is to go elsewhere."""
    usual = Processor(host.triple, "x86-64-v3")
    return usual if usual in runnable_on(host) else Processor(host.triple, "generic")


def upgrades(target: Processor) -> list[Processor]:
    """The standard levels above a portable `target` that are worth machine code of their own."""
    is_usual = target == Processor(target.triple, "x86-64-v3")
    return [Processor(target.triple, "x86-64-v4")] if is_usual else []


@functools.cache
def runnable_on(host: Processor) -> list[Processor]:
    """The targets whose code `host` can run, best first. The last runs on its whole family."""
    present = {name[1:] for name in host.features.split(",") if name.startswith("+")}
    levels = [name for name, needed in _X86_LEVELS.items() if needed <= present]
    return [host, *(Processor(host.triple, name) for name in [*levels, "generic"])]
