"""SIMD code written as ordinary Python.

A kernel is a Python function that runs once, while Numba compiles. Its arithmetic on `Value`s emits
LLVM instructions, each on one number for every lane, and a lane is a cell or a node. Python loops
and NumPy's matrix products unroll. Products with a plain 0.0 vanish, which is how a kernel
specialises to an isotropic material or a box-shaped cell.
"""

import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

VECTOR_BYTES = 32  # LLVM splits a vector where the processor's are shorter.
_INDEX, _WORD = ir.IntType(64), ir.IntType(32)


def lane_count(dtype: Any) -> int:
    """How many numbers of a type one vector holds."""
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def aligned_zeros(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, with room to touch one vector past their end."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64 + VECTOR_BYTES, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def to_lanes(rows: np.ndarray, dtype: Any) -> np.ndarray:
    """Rows (n, ...) as batches (n / lanes, ..., lanes). The last row fills the last batch."""
    width = lane_count(dtype)
    padded = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % width, axis=0)])
    batches = aligned_zeros((len(padded) // width, *rows.shape[1:], width), dtype)
    batches[...] = np.moveaxis(padded.reshape(len(batches), width, *rows.shape[1:]), 1, -1)
    return batches


def is_zero(value: Any) -> bool:
    """Whether a value is known to be zero while the kernel is written."""
    return not isinstance(value, Value) and value == 0


class Value:
    """A vector of floats, or one integer, in the kernel being written."""

    def __init__(self, builder: ir.IRBuilder, code: ir.Value) -> None:
        self.builder, self.code = builder, code

    def _apply(self, name: str, left: Any, right: Any) -> Any:
        if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
            return NotImplemented
        operands = (_operand(self.code.type, one) for one in (left, right))
        if self.code.type == _INDEX:
            return Value(self.builder, getattr(self.builder, name)(*operands, flags=["nsw"]))
        return Value(self.builder, getattr(self.builder, "f" + name)(*operands, flags=["contract", "nsz"]))

    def __add__(self, other: Any) -> Any:
        return self if np.isscalar(other) and other == 0 else self._apply("add", self, other)

    def __mul__(self, other: Any) -> Any:
        if np.isscalar(other) and other in (0, 1):
            return self if other else other
        return self._apply("mul", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self._apply("sub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._apply("sub", other, self)

    def __neg__(self) -> Any:
        return self._apply("sub", 0, self)

    def __rtruediv__(self, other: Any) -> Any:
        return self._apply("div", other, self)

    def largest(self, other: Any) -> "Value":
        """The larger of two vectors, in each lane."""
        left, right = self.code, _operand(self.code.type, other)
        return Value(
            self.builder, self.builder.select(self.builder.fcmp_ordered(">", left, right), left, right)
        )


class Constant(Value):
    """A vector in memory that is loaded at each use. One early load would go back and forth to the stack."""

    def __init__(self, memory: "Memory", index: int) -> None:
        self.builder, self._memory, self._index = memory.builder, memory, index

    @property
    def code(self) -> ir.Value:  # type: ignore[override]
        return self._memory[self._index].code


def _operand(kind: ir.Type, value: Any) -> ir.Value:
    if isinstance(value, Value):
        return value.code
    return kind(int(value)) if kind == _INDEX else kind([float(value)] * kind.count)


def values(items: Any) -> np.ndarray:
    """Values and numbers as a NumPy array, for matrix algebra."""
    return np.array(items, dtype=object)


class Writer:
    """Emits the loops and memory accesses of one kernel."""

    def __init__(self, builder: ir.IRBuilder, dtype: str) -> None:
        self.builder, self.width = builder, lane_count(dtype)
        self.scalar = ir.DoubleType() if dtype == "float64" else ir.FloatType()
        self.vector = ir.VectorType(self.scalar, self.width)

    @contextmanager
    def loop(self, start: Any, stop: Any) -> Iterator[Value]:
        """A loop that stays a loop in the kernel."""
        first, last = _operand(_INDEX, start), _operand(_INDEX, stop)
        with cgutils.for_range(self.builder, last, start=first) as loop:
            yield Value(self.builder, loop.index)

    def when(self, integer: Value, number: int) -> Any:
        """A context for code that runs only if an integer has that value."""
        return self.builder.if_then(self.builder.icmp_signed("==", integer.code, _INDEX(int(number))))

    def counter(self) -> Callable[[], Value]:
        """A function that gives how often the kernel has passed its calls since it was last here."""
        slot = cgutils.alloca_once(self.builder, _INDEX)
        self.builder.store(_INDEX(0), slot)

        def count() -> Value:
            before = Value(self.builder, self.builder.load(slot))
            self.builder.store((before + 1).code, slot)
            return before

        return count

    def shuffle(self, first: ir.Value, second: ir.Value, picks: Sequence[int]) -> ir.Value:
        """The entries `picks` of two vectors laid end to end."""
        return self.builder.shuffle_vector(first, second, ir.VectorType(_WORD, len(picks))(list(picks)))

    def _join(self, vectors: Sequence[ir.Value]) -> ir.Value:
        while len(vectors) > 1:
            picks = range(2 * vectors[0].type.count)
            vectors = [self.shuffle(*pair, picks) for pair in zip(vectors[::2], vectors[1::2], strict=True)]
        return vectors[0]

    def interleave(self, triple: Sequence[Any]) -> ir.Value:
        """x, y and z of the first lane, then of the second, and so on."""
        joined = self._join([_operand(self.vector, one) for one in (*triple, 0.0)])
        picks = [c * self.width + lane for lane in range(self.width) for c in range(3)]
        return self.shuffle(joined, joined, picks)

    def transpose(self, rows: Sequence[ir.Value]) -> list[ir.Value]:
        """Transpose four vectors, in 4×4 blocks."""

        def mix(pair: Sequence[ir.Value], block: Sequence[int]) -> ir.Value:
            starts = range(0, self.width, 4)
            picks = [s + i % 4 + i // 4 * self.width for s in starts for i in block]
            return self.shuffle(pair[0], pair[1], picks)

        low, high = ([mix(rows[i : i + 2], block) for i in (0, 2)] for block in ((0, 4, 2, 6), (1, 5, 3, 7)))
        return [mix(half, block) for block in ((0, 1, 4, 5), (2, 3, 6, 7)) for half in (low, high)]

    def rows_to_lanes(self, rows: Sequence[ir.Value]) -> np.ndarray:
        """From one (x, y, z, unused) for each lane to vectors of x, y and z."""
        columns = self.transpose([self._join(rows[lane::4]) for lane in range(4)])
        return values([Value(self.builder, column) for column in columns[:3]])

    def lanes_to_rows(self, triple: Sequence[Any]) -> list[ir.Value]:
        """From vectors of x, y and z to one (x, y, z, 0) for each lane."""
        rows = self.transpose([_operand(self.vector, one) for one in (*triple, 0.0)])
        picks = [[lane // 4 * 4 + c for c in range(4)] for lane in range(self.width)]
        return [self.shuffle(rows[lane % 4], rows[lane % 4], picks[lane]) for lane in range(self.width)]

    @contextmanager
    def without_denormals(self) -> Iterator[None]:
        """Flush tiny numbers to zero: they run ahead of every wavefront, and x86 is slow on them."""
        if platform.machine() not in ("x86_64", "AMD64"):
            yield
            return
        builder, slot = self.builder, cgutils.alloca_once(self.builder, _WORD)
        kind = ir.FunctionType(ir.VoidType(), [slot.type])
        names = ("llvm.x86.sse.stmxcsr", "llvm.x86.sse.ldmxcsr")
        read, write = (cgutils.get_or_insert_function(builder.module, kind, name) for name in names)
        builder.call(read, [slot])
        before = builder.load(slot)
        builder.store(builder.or_(before, _WORD(0x8040)), slot)
        builder.call(write, [slot])
        yield
        builder.store(before, slot)
        builder.call(write, [slot])


class Memory:
    """A flat array in the kernel being written. Indexing counts whole vectors; nothing is checked."""

    def __init__(self, writer: Writer, pointer: ir.Value) -> None:
        self._writer, self.builder, self._pointer = writer, writer.builder, pointer

    def _address(self, offset: Any, kind: ir.Type | None = None) -> ir.Value:
        address = self.builder.gep(self._pointer, [_operand(_INDEX, offset)])
        return address if kind is None else self.builder.bitcast(address, kind.as_pointer())

    def _load(self, offset: Any, count: int) -> ir.Value:
        return self.builder.load(self._address(offset, ir.VectorType(self._writer.scalar, count)), align=4)

    def _store(self, offset: Any, vector: ir.Value) -> None:
        self.builder.store(vector, self._address(offset, vector.type), align=4)

    def after(self, entries: Any) -> "Memory":
        """The array from that many entries on."""
        return Memory(self._writer, self._address(entries))

    def skip(self, vectors: Any) -> "Memory":
        """The array from that many vectors on."""
        return self.after(vectors * self._writer.width)

    def __getitem__(self, index: Any) -> Value:
        return Value(self.builder, self._load(index * self._writer.width, self._writer.width))

    def __setitem__(self, index: Any, value: Any) -> None:
        self._store(index * self._writer.width, _operand(self._writer.vector, value))

    def integer(self, offset: Any) -> Value:
        """One entry of an array of 32-bit indices."""
        return Value(self.builder, self.builder.zext(self.builder.load(self._address(offset)), _INDEX))

    def integers(self, index: Any) -> list[Value]:
        """One entry for each lane."""
        return [self.integer(index * self._writer.width + lane) for lane in range(self._writer.width)]

    def prefetch(self, offset: Any) -> None:
        """Ask for the cache line of an entry ahead of its use."""
        address = self._address(offset, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [address, _WORD(0), _WORD(3), _WORD(1)])

    def gather(self, nodes: Sequence[Value]) -> Value:
        """From shape (nodes,), one node for each lane."""
        vector = self._writer.vector(ir.Undefined)
        for lane, node in enumerate(nodes):
            value = self.builder.load(self._address(node))
            vector = self.builder.insert_element(vector, value, _WORD(lane))
        return Value(self.builder, vector)

    def number(self, offset: Any) -> Value:
        """One entry, in every lane."""
        return self.gather([offset] * self._writer.width)

    def scatter_add(self, nodes: Sequence[Value], value: Value) -> None:
        """Into shape (nodes,), lane after lane, since lanes may share a node."""
        for lane, node in enumerate(nodes):
            address, part = self._address(node), self.builder.extract_element(value.code, _WORD(lane))
            self.builder.store(self.builder.fadd(self.builder.load(address), part), address)

    def gather_triples(self, nodes: Sequence[Value]) -> np.ndarray:
        """From shape (nodes, 3), one node for each lane."""
        return self._writer.rows_to_lanes([self._load(3 * node, 4) for node in nodes])

    def scatter_add_triples(self, nodes: Sequence[Value], triple: Sequence[Any]) -> None:
        """Into shape (nodes, 3). Adding 0 to the next entry is cheaper than leaving it out."""
        for node, row in zip(nodes, self._writer.lanes_to_rows(triple), strict=True):
            self._store(3 * node, self.builder.fadd(self._load(3 * node, 4), row))

    def triples(self, index: Any) -> np.ndarray:
        """From shape (nodes, 3), the `index`-th run of consecutive nodes, one for each lane."""
        writer, size = self._writer, 3 * self._writer.width
        run = self._load(index * size, size)
        return values([Value(self.builder, writer.shuffle(run, run, range(c, size, 3))) for c in range(3)])

    def add_triples(self, index: Any, triple: Sequence[Any]) -> None:
        """Add to such a run."""
        size = 3 * self._writer.width
        total = self.builder.fadd(self._load(index * size, size), self._writer.interleave(triple))
        self._store(index * size, total)
