"""The microkernel's paths that can run here, and stand-ins for those that cannot."""

from llvmlite import ir

from diversity_spark.compute.kernels import microkernel
from diversity_spark.compute.kernels.microkernel import Path, PortableCodes, Vnni


class EmulatedVnni(Vnni):
    """The VNNI path, with `vpdpbusd` spelt out as Intel's manual defines it."""

    def step(self, builder, sums, row, centers):
        for shift in (0, 8, 16, 24):
            unsigned = builder.and_(builder.lshr(row, sums.type(shift)), sums.type(255))
            signed = builder.ashr(builder.shl(centers, sums.type(24 - shift)), sums.type(24))
            sums = builder.add(sums, builder.mul(unsigned, signed))
        assert sums.type == self.vector(ir.IntType(32))
        return sums


# LLVM splits registers that are too wide, so every shape of the loop runs on any processor.
CODE_PATHS = [
    *microkernel.runnable(microkernel.CODE_PATHS),
    EmulatedVnni(512),
    EmulatedVnni(256),
    PortableCodes(512),
]
FLOAT_PATHS = [*microkernel.runnable(microkernel.FLOAT_PATHS), Path(512)]


def name_of(path):
    return "-".join([type(path).__name__, str(path.bits), *path.features])


def use_path(monkeypatch, path):
    """Make every search start on `path`."""
    from diversity_spark.compute.geometry import products

    monkeypatch.setattr(microkernel, "CODE_PATHS" if path.has_codes else "FLOAT_PATHS", (path,))
    suits = products.is_wide if path.has_codes else lambda points: False
    monkeypatch.setattr(products, "suit_codes", lambda points, *met: suits(points))
