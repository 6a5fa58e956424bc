"""The processor that kernels are compiled for, and the other targets whose code it can run.

A processor can run its own code, that of the standard x86-64 levels that it reaches, and the
generic code of its family. Portable kernels are compiled for the level x86-64-v3 (AVX2). The cache
also turns their LLVM code into machine code for x86-64-v4 (AVX-512), which is called an upgrade.
"""

import functools
from typing import NamedTuple

from llvmlite import binding

from diversity_spark.compute.kernels.patching import expect, optional_patch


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
    """The processor that numba compiles for: the real one, unless NUMBA_CPU_NAME names another.

    If numba does not tell, it is taken to be the generic processor of this family.
    """
    return numba_target() or Processor(binding.get_process_triple(), "generic")


@optional_patch("the look-up of the target processor")
def numba_target() -> Processor:
    """The processor that numba's code generator is set up for."""
    from numba.core.registry import cpu_target

    target = Processor(*cpu_target.target_context.codegen().magic_tuple())
    expect(target.triple == binding.get_process_triple(), "the target starts with its triple")
    expect(all(isinstance(part, str) for part in target), "the target is described by strings")
    return target


def portable_target(host: Processor) -> Processor:
    """The target for code that is to be used on other machines. `host` must run the code too."""
    usual = Processor(host.triple, "x86-64-v3")
    return usual if usual in runnable_on(host) else Processor(host.triple, "generic")


def upgrades(target: Processor) -> list[Processor]:
    """The standard levels above a portable `target` that are worth machine code of their own."""
    is_usual = target == Processor(target.triple, "x86-64-v3")
    return [Processor(target.triple, "x86-64-v4")] if is_usual else []


@functools.cache
def runnable_on(host: Processor) -> list[Processor]:
    """The targets whose code `host` can run, best first. The last runs on its whole family."""
    present = _listed_features(host)
    levels = [name for name, needed in _X86_LEVELS.items() if needed <= present]
    return [host, *(Processor(host.triple, name) for name in [*levels, "generic"])]


def features_of(target: Processor) -> set[str]:
    """The features that code for `target` may use."""
    return _listed_features(target) or _X86_LEVELS.get(target.name, set())


@functools.cache
def _listed_features(target: Processor) -> set[str]:
    """The features that are listed as present, in LLVM's form "+avx2,-avx512f"."""
    return {name[1:] for name in target.features.split(",") if name.startswith("+")}
