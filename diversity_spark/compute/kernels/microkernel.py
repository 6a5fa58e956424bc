"""The microkernel: the innermost loop of every product of dense rows and centers.

It multiplies some rows with one tile of centers. Its best instructions differ from one processor to
the next, so it is kept out of the kernels that use it. Each process has LLVM make machine code of
it, which takes a few hundredths of a second, and kernels call that code by its address. Cached and
shipped kernels therefore use the best instructions at hand, whichever machine built them.

Rows and tiles are made of words of four bytes. A word holds one float32, or four codes. A code is
an integer from −`LARGEST_CODE` to `LARGEST_CODE`. A tile holds codes as int8, and a row holds them
as uint8, with `LARGEST_CODE` added. A tile is a sequence of lines, each with one word for every one
of its `TILE` centers.

The x86 instruction `pmaddubsw` multiplies bytes and adds neighbouring products into 16 bits. Such
sums would soon overflow, and widening each of them halves the speed. So the words are cut into
segments of `SEGMENT_WORDS`, and sums are widened only at the end of a segment. The first two codes
of its words make one half of a segment, and the last two make the other half. The caller keeps the
squared length of each half below 2¹⁵. By Cauchy and Schwarz the product of two halves then fits in
an int16, so it comes out right even though the running sum wraps around. Every path thus gives the
exact integer product.

In a tile of codes, each segment starts with one more line. It has the sum of each half as an int16,
which takes the rows' added `LARGEST_CODE` out again.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from diversity_spark.compute.kernels.processors import Processor, features_of, this_processor

# The centers in a tile. It is the same on every machine, so that a lazy search stops at the same
# center.
TILE = 32
# The rows that are multiplied together. Six rows by two registers of centers keep the multipliers
# busy, and fit AVX2's 16 registers.
ROWS = 6
# Two products of a row's and a tile's bytes add up to at most 2 · 180 · 90, which does not saturate
# `pmaddubsw`.
LARGEST_CODE = 90
# Longer segments widen less often, but need coarser codes. At this length, the limit on a half and
# `LARGEST_CODE` are about equally strict for normally distributed values.
SEGMENT_WORDS = 32

_I8, _I16, _I32, _I64, _FLOAT = *map(ir.IntType, (8, 16, 32, 64)), ir.FloatType()
_ADDRESS = _I8.as_pointer()
# The parameters: the rows, the bytes from one row to the next, the int64 positions of the rows to
# multiply, their count, the words in a row, the tile, the float32 results, and the number of floats
# from one position's `TILE` results to the next. Results are written up to the next multiple of
# `ROWS` positions.
_SIGNATURE = ir.FunctionType(
    ir.VoidType(), [_ADDRESS, _I64, _ADDRESS, _I64, _I64, _ADDRESS, _ADDRESS, _I64]
)
_WORD_BYTES = 4
_LINE_BYTES = TILE * _WORD_BYTES

# The engines that own the machine code, which is freed if they are.
_engines: list[object] = []


@dataclass(frozen=True)
class Path:
    """One way to compute the sums, with registers of `bits` bits and the processor's `features`.

    This base class multiplies float32 values. A subclass says how the sums of a segment `start`,
    how a `step` adds one word to them, and how they `finish` as float32.
    """

    bits: int = 256
    features: tuple[str, ...] = ()

    has_codes = False

    def vector(self, lane: Any) -> Any:
        """The LLVM type of one register full of `lane` values."""
        return ir.VectorType(lane, self.bits // getattr(lane, "width", 32))

    def start(self, builder: Any, half_sums: Any) -> Any:
        return self.vector(_FLOAT)(None)

    def step(self, builder: Any, sums: Any, row: Any, centers: Any) -> Any:
        row, centers = (builder.bitcast(each, sums.type) for each in (row, centers))
        return _call(builder, f"fmuladd.v{sums.type.count}f32", sums.type, row, centers, sums)

    def finish(self, builder: Any, sums: Any) -> Any:
        return sums


class Differences(Path):
    """Sums the absolute differences of float32 values, in place of their products."""

    def step(self, builder: Any, sums: Any, row: Any, centers: Any) -> Any:
        apart = builder.fsub(*(builder.bitcast(each, sums.type) for each in (centers, row)))
        return builder.fadd(sums, _call(builder, f"fabs.v{sums.type.count}f32", sums.type, apart))


class PortableCodes(Path):
    """Multiplies codes with the 16-bit arithmetic that every processor has."""

    has_codes = True

    def start(self, builder: Any, half_sums: Any) -> Any:
        shorts = self.vector(_I16)
        return builder.mul(builder.bitcast(half_sums, shorts), shorts(-LARGEST_CODE))

    def step(self, builder: Any, sums: Any, row: Any, centers: Any) -> Any:
        row, centers = (builder.bitcast(each, sums.type) for each in (row, centers))
        low, high = _signed_halves(builder, centers)
        low = builder.mul(builder.and_(row, sums.type(255)), low)
        high = builder.mul(builder.lshr(row, sums.type(8)), high)
        return builder.add(sums, builder.add(low, high))

    def finish(self, builder: Any, sums: Any) -> Any:
        return builder.sitofp(self.add_halves(builder, sums), self.vector(_FLOAT))

    def add_halves(self, builder: Any, shorts: Any) -> Any:
        """For each word of `shorts`, the int32 sum of its two int16 values."""
        return builder.add(*_signed_halves(builder, builder.bitcast(shorts, self.vector(_I32))))


class Pmaddubsw(PortableCodes):
    """Multiplies codes with AVX2 or AVX-512."""

    def step(self, builder: Any, sums: Any, row: Any, centers: Any) -> Any:
        name = "x86.avx2.pmadd.ub.sw" if self.bits == 256 else "x86.avx512.pmaddubs.w.512"
        row, centers = (builder.bitcast(each, self.vector(_I8)) for each in (row, centers))
        return builder.add(sums, _call(builder, name, sums.type, row, centers))

    def add_halves(self, builder: Any, shorts: Any) -> Any:
        name = "x86.avx2.pmadd.wd" if self.bits == 256 else "x86.avx512.pmaddw.d.512"
        return _call(builder, name, self.vector(_I32), shorts, shorts.type(1))


class Vnni(PortableCodes):
    """Multiplies codes with VNNI's `vpdpbusd`, which adds four products to an int32."""

    def start(self, builder: Any, half_sums: Any) -> Any:
        return builder.mul(self.add_halves(builder, half_sums), half_sums.type(-LARGEST_CODE))

    def step(self, builder: Any, sums: Any, row: Any, centers: Any) -> Any:
        # Newer versions of LLVM declare the operands as bytes, and convert this older form.
        return _call(builder, f"x86.avx512.vpdpbusd.{self.bits}", sums.type, sums, row, centers)

    def finish(self, builder: Any, sums: Any) -> Any:
        return builder.sitofp(sums, self.vector(_FLOAT))


# The paths for each kind of sum, best first. The last of each runs on any processor.
CODE_PATHS = (
    Vnni(512, ("avx512bw", "avx512vnni")),
    Vnni(256, ("avxvnni",)),
    Pmaddubsw(512, ("avx512bw",)),
    Pmaddubsw(256, ("avx2",)),
    PortableCodes(128),
)
FLOAT_PATHS = (Path(512, ("avx512f",)), Path(256))
DIFFERENCE_PATHS = (Differences(512, ("avx512f",)), Differences(256))


def runnable(paths: Sequence[Path]) -> list[Path]:
    """Those of `paths` that the target processor can run, best first."""
    present = features_of(this_processor())
    return [path for path in paths if present.issuperset(path.features)]


@functools.cache
def address_of(path: Path) -> int:
    """The address of the path's machine code, which has the `_SIGNATURE`."""
    # Only one thread at a time may use LLVM.
    with global_compiler_lock:
        engine = binding.create_mcjit_compiler(llvm_module(path), machine_for(this_processor()))
        engine.finalize_object()
        _engines.append(engine)
        return int(engine.get_function_address("multiply"))


def machine_for(target: Processor) -> Any:
    """LLVM's code generator for `target`."""
    family = binding.Target.from_triple(target.triple)
    return family.create_target_machine(target.name, target.features, opt=2, jit=True)


def llvm_module(path: Path) -> Any:
    """The LLVM code of the path, as a function named "multiply"."""
    module = ir.Module()
    function = ir.Function(module, _SIGNATURE, "multiply")
    rows, stride, positions, count, words, tile, out, out_stride = function.args
    builder = ir.IRBuilder(function.append_basic_block())

    def some_rows(first: Any) -> None:
        starts, results = [], []
        for row in range(ROWS):
            at = builder.add(first, _I64(row))
            results.append(_offset(builder, out, builder.mul(at, out_stride), _WORD_BYTES))
            # Beyond the last position, that position is used again.
            at = _least(builder, at, builder.sub(count, _I64(1)))
            position = _load(builder, _offset(builder, positions, at, 8), _I64)
            starts.append(builder.gep(rows, [builder.mul(position, stride)]))

        def some_centers(byte: Any) -> None:
            lines, *sums = (builder.gep(each, [byte]) for each in (tile, *results))
            _multiply(builder, path, starts, words, lines, sums)

        _loop(builder, _I64(0), _I64(_LINE_BYTES), 2 * path.bits // 8, some_centers)

    _loop(builder, _I64(0), count, ROWS, some_rows)
    builder.ret_void()
    return binding.parse_assembly(str(module))


def _multiply(
    builder: Any, path: Path, rows: Sequence[Any], words: Any, lines: Any, out: Sequence[Any]
) -> None:
    """Emit the sums of the `rows` with the two registers of centers that start at `lines`."""
    integers, floats, sides = path.vector(_I32), path.vector(_FLOAT), (0, path.bits // 8)
    results = [
        builder.bitcast(builder.gep(row, [_I64(side)]), floats.as_pointer())
        for row in out
        for side in sides
    ]

    def line_at(start: Any, number: Any) -> list[Any]:
        line = _offset(builder, start, number, _LINE_BYTES)
        return [_load(builder, builder.gep(line, [_I64(side)]), integers) for side in sides]

    def sum_words(first: Any, stop: Any, start: Any, half_sums: list[Any]) -> list[Any]:
        """The sums of the words from `first` to `stop`, whose lines count from `start`."""

        def step(word: Any, *sums: Any) -> list[Any]:
            centers, stepped = line_at(start, word), list[Any]()
            # The next tile is fetched meanwhile, since a large table is not in the cache.
            ahead = _offset(builder, start, builder.add(word, words), _LINE_BYTES)
            _call(builder, "prefetch.p0", ir.VoidType(), ahead, _I32(0), _I32(2), _I32(1))
            for row in rows:
                value = _load(builder, _offset(builder, row, word, _WORD_BYTES), _I32)
                value = builder.insert_element(integers(None), value, _I32(0))
                value = builder.shuffle_vector(value, value, integers(None))
                for side in centers:
                    stepped.append(path.step(builder, sums[len(stepped)], value, side))
            return stepped

        zeros = [path.start(builder, side) for side in half_sums] * ROWS
        return [path.finish(builder, each) for each in _loop(builder, first, stop, 1, step, zeros)]

    def add_segment(first: Any, start: Any) -> list[Any]:
        stop = _least(builder, builder.add(first, _I64(SEGMENT_WORDS)), words)
        # The segment's line of sums moves all later lines back by one.
        half_sums, start = line_at(start, first), builder.gep(start, [_I64(_LINE_BYTES)])
        for sums, result in zip(sum_words(first, stop, start, half_sums), results, strict=True):
            builder.store(builder.fadd(builder.load(result, align=4), sums), result, align=4)
        return [start]

    # Floats are summed in one go. The sums of codes start at zero, and each segment adds to them.
    totals = [floats(None)] * len(results)
    if not path.has_codes:
        totals = sum_words(_I64(0), words, lines, [None, None])
    for sums, result in zip(totals, results, strict=True):
        builder.store(sums, result, align=4)
    if path.has_codes:
        _loop(builder, _I64(0), words, SEGMENT_WORDS, add_segment, [lines])


def _loop(
    builder: Any,
    start: Any,
    stop: Any,
    step: int,
    body: Callable[..., Sequence[Any] | None],
    carried: Sequence[Any] = (),
) -> Sequence[Any]:
    """Emit a loop of at least one turn, and return the `carried` values after the last turn.

    `body` takes the counter and the carried values, and returns their next values.
    """
    before, inside = builder.block, builder.append_basic_block()
    builder.branch(inside)
    builder.position_at_end(inside)
    firsts = [start, *carried]
    current = [builder.phi(value.type) for value in firsts]
    results = body(*current) or []
    counter = builder.add(current[0], _I64(step))
    for phi, first, later in zip(current, firsts, [counter, *results], strict=True):
        phi.add_incoming(first, before)
        phi.add_incoming(later, builder.block)
    after = builder.append_basic_block()
    builder.cbranch(builder.icmp_signed("<", counter, stop), inside, after)
    builder.position_at_end(after)
    return results


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    shape = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}"), args)


def _signed_halves(builder: Any, lanes: Any) -> tuple[Any, Any]:
    """The low and the high half of each lane, as signed numbers of the lane's width."""
    half = lanes.type(lanes.type.element.width // 2)
    return builder.ashr(builder.shl(lanes, half), half), builder.ashr(lanes, half)


def _least(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.icmp_signed("<", a, b), a, b)


def _offset(builder: Any, address: Any, count: Any, size: int) -> Any:
    return builder.gep(address, [builder.mul(count, _I64(size))])


def _load(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1)
