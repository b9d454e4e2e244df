"""Storing the chosen lanes of a vector: the one operation that needs code for each kind of CPU."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from shatterkit._engine.jit.compiler import cpu_features, has_avx512
from shatterkit._engine.simd.vector_type import I32, I64, call_llvm, type_suffix

_WORDS = ir.VectorType(I32, 8)  # an AVX2 register


def store_packed(builder: Any, first: Any, chosen: Any, vector: Any, align: int) -> None:
    """Emit code that writes the `chosen` lanes of `vector` from the address `first` on."""

    def write(value: Any, place: Any) -> None:
        address = builder.bitcast(builder.gep(first, [place]), value.type.as_pointer())
        builder.store(value, address, align=align)

    lanes, filled = vector.type.count, I64(0)
    if has_avx512():
        # The register form: compressing straight to memory is microcoded on AMD.
        name = f"llvm.x86.avx512.mask.compress.{type_suffix(vector.type)}"
        write(call_llvm(builder, name, vector.type, vector, vector, chosen), filled)
    elif "+avx2" in cpu_features():
        half, table = lanes // 2, _permutations(builder.module, lanes // 2)
        every_bit = builder.zext(builder.bitcast(chosen, ir.IntType(lanes)), I64)
        for start in (0, half):
            bits = builder.and_(builder.lshr(every_bit, I64(start)), I64(2**half - 1))
            picks = ir.Constant(ir.VectorType(I32, half), list(range(start, start + half)))
            words = builder.bitcast(builder.shuffle_vector(vector, vector, picks), _WORDS)
            order = builder.load(builder.gep(table, [I32(0), bits]), align=4)
            write(call_llvm(builder, "llvm.x86.avx2.permd", _WORDS, words, order), filled)
            filled = builder.add(filled, builder.ctpop(bits))
    else:
        for number in map(I32, range(lanes)):
            write(builder.extract_element(vector, number), filled)
            filled = builder.add(filled, builder.zext(builder.extract_element(chosen, number), I64))


def _permutations(module: Any, lanes: int) -> Any:
    """For each choice of lanes, the order of 32-bit words that brings them to the front."""
    name, words = f"packing{lanes}", _WORDS.count // lanes
    if name in module.globals:
        return module.globals[name]
    rows = [
        ir.Constant(
            _WORDS, sorted(range(_WORDS.count), key=lambda word: not bits >> word // words & 1)
        )
        for bits in range(2**lanes)
    ]
    return cgutils.global_constant(module, name, ir.Constant(ir.ArrayType(_WORDS, len(rows)), rows))
