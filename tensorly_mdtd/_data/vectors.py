"""Write a loop in Python, and get machine code that uses the processor's vectors.

Operations on a ``Value`` append instructions to a ``Program``. That is built with
llvmlite, which comes with Numba, and takes hundredths of a second to compile where
Numba's own compiler takes seconds.
"""

import ctypes
import functools
import math
import operator
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from .._backend.resources import once

_INDEX, _LANE = ir.IntType(64), ir.IntType(32)
_FUSED = ("contract",)
_WHOLE: dict[float, int] = {2: 2, 3: 3, 4: 4}  # the powers that are multiplied out

Operand: TypeAlias = "Value | float"


@once
def processor() -> tuple[str, str, int]:
    """The processor's name, its features, and the bytes in a vector; 0 if too old."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        llvm.check_jit_execution()
        features = llvm.get_host_cpu_features()
    except (OSError, RuntimeError):  # the system forbids new code, or will not say
        return "", "", 0
    has_avx2 = features.get("avx2") and features.get("fma")
    n_bytes = 64 if features.get("avx512bw") else 32 if has_avx2 else 0
    return llvm.get_host_cpu_name(), features.flatten(), n_bytes


def _type_of(dtype: np.dtype) -> Any:
    if dtype.kind == "f":
        return ir.DoubleType() if dtype.itemsize == 8 else ir.FloatType()
    return ir.IntType(8 * dtype.itemsize)


class Value:
    """An index, a number, a vector or a vector of flags, with NumPy's operators."""

    def __init__(self, program: "Program", code: Any) -> None:
        self._program, self._builder, self.code = program, program.builder, code

    @property
    def _element(self) -> Any:
        return getattr(self.code.type, "element", self.code.type)

    @property
    def _is_integer(self) -> bool:
        return isinstance(self._element, ir.IntType)

    def _new(self, code: Any) -> "Value":
        return Value(self._program, code)

    def _like(self, other: Operand) -> Any:
        if isinstance(other, Value):
            return other.code
        lanes = getattr(self.code.type, "count", None)
        if not isinstance(other, int | float):
            raise TypeError("A vector meets only vectors and plain numbers.")
        return self.code.type(other if lanes is None else [other] * lanes)

    def _apply(self, name: str, other: Operand) -> "Value":
        if self._is_flags() and name != "and_":
            return self.choose(self._program.constant(1), 0)._apply(name, other)
        if self._is_integer:
            return self._new(getattr(self._builder, name)(self.code, self._like(other)))
        operation = getattr(self._builder, f"f{name}")
        return self._new(operation(self.code, self._like(other), flags=_FUSED))

    def _compare(self, relation: str, other: Operand) -> "Value":
        builder = self._builder
        test = builder.icmp_signed if self._is_integer else builder.fcmp_ordered
        return self._new(test(relation, self.code, self._like(other)))

    def _is_flags(self) -> bool:
        return self._element == ir.IntType(1)

    def __add__(self, other: Operand) -> "Value":
        return self._apply("add", other)

    def __mul__(self, other: Operand) -> "Value":
        if isinstance(other, Value) and other._is_flags():
            return other.choose(self, 0)
        return self._apply("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Value":
        return self._new(self._like(other)) - self

    def __rtruediv__(self, other: float) -> "Value":
        return self._new(self._like(other)) / self

    def __pow__(self, power: float) -> "Value":
        return (
            self.sqrt()
            if power == 0.5
            else functools.reduce(operator.mul, [self] * _WHOLE[power])
        )

    def __bool__(self) -> bool:
        raise TypeError("A vector's values are not known while it is compiled.")

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return _FUNCTIONS

    def __array_ufunc__(self, function: Any, method: str, *operands: Any) -> Any:
        first, *rest = operands
        first = first if isinstance(first, Value) else self._new(self._like(first))
        return getattr(_FUNCTIONS, function.__name__)(first, *rest)

    def __array_function__(self, function: Any, _: Any, args: Any, names: Any) -> Any:
        return getattr(_FUNCTIONS, function.__name__)(*args, **names)

    def __sub__(self, other: Operand) -> "Value":
        return self._apply("sub", other)

    def __truediv__(self, other: Operand) -> "Value":
        return self._apply("div", other)

    def __and__(self, other: Operand) -> "Value":
        return self._apply("and_", other)

    def __neg__(self) -> "Value":
        return self._new(self._builder.fneg(self.code))

    def _intrinsic(self, name: str) -> "Value":
        kind = self.code.type
        name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        return self._new(self._program.call(name, kind, [self.code]))

    def __abs__(self) -> "Value":
        return self._intrinsic("fabs")

    def sqrt(self) -> "Value":
        """The square root."""
        return self._intrinsic("sqrt")

    def __gt__(self, other: Operand) -> "Value":
        return self._compare(">", other)

    def __lt__(self, other: Operand) -> "Value":
        return self._compare("<", other)

    def __le__(self, other: Operand) -> "Value":
        return self._compare("<=", other)

    def __eq__(self, other: Operand) -> "Value":  # type: ignore[override]
        return self._compare("==", other)

    def __ne__(self, other: Operand) -> "Value":  # type: ignore[override]
        return self._compare("!=", other)

    def zero(self) -> "Value":
        """A zero of the same type."""
        return self._new(self._like(0))

    def choose(self, chosen: Operand, otherwise: Operand) -> "Value":
        """``chosen`` where these flags are set, and ``otherwise`` elsewhere."""
        values = (v for v in (chosen, otherwise) if isinstance(v, Value))
        like = next(values, self._program.constant(0))._like
        return self._new(self._builder.select(self.code, like(chosen), like(otherwise)))

    def clip(self, low: "Operand | None", high: "Operand | None" = None) -> "Value":
        """As NumPy's, which also lets NaN through."""
        value = self if high is None else (self > high).choose(high, self)
        return value if low is None else (value < low).choose(low, value)

    def log(self) -> "Value":
        """The logarithm, to within a few units of round-off.

        With ``x = 2^e m`` and ``m`` near 1, it is ``e log 2 + 2 atanh((m-1) / (m+1))``.
        """
        builder, dtype, kind = self._builder, self._program.dtype, self.code.type
        digits, whole = np.finfo(dtype).nmant, f"i{dtype.itemsize}"
        integers = ir.VectorType(_type_of(np.dtype(whole)), kind.count)
        bits = self._new(builder.bitcast(self.code, integers))
        lowest = int(np.array(math.sqrt(0.5), dtype).view(whole))
        power = (bits - lowest)._apply("ashr", digits)
        scaled = bits - power._apply("shl", digits)
        near_one = self._new(builder.bitcast(scaled.code, kind))
        ratio = (near_one - 1) / (near_one + 1)
        square, series = ratio * ratio, self._program.constant(0)
        for term in reversed(range(digits // 5 + 1)):
            series = series * square + 2 / (2 * term + 1)
        small = builder.trunc(power.code, ir.VectorType(_LANE, kind.count))
        logs = self._new(builder.sitofp(small, kind)) * math.log(2) + ratio * series
        return (self > 0).choose(logs, (self == 0).choose(-math.inf, math.nan))


# The part of the array API that vectors have.
_FUNCTIONS = ModuleType("vectors")
vars(_FUNCTIONS).update(
    add=operator.add,
    subtract=operator.sub,
    multiply=operator.mul,
    divide=operator.truediv,
    abs=abs,
    absolute=abs,
    clip=Value.clip,
    log=Value.log,
    sqrt=Value.sqrt,
    where=Value.choose,
)


class Pointer:
    """An address of entries of one dtype."""

    def __init__(self, program: "Program", code: Any, dtype: np.dtype) -> None:
        self._program, self._builder = program, program.builder
        self.code, self.dtype = code, dtype

    def __add__(self, offset: "Value | int") -> "Pointer":
        index = offset.code if isinstance(offset, Value) else _INDEX(offset)
        return Pointer(self._program, self._builder.gep(self.code, [index]), self.dtype)

    def _to_many(self) -> Any:
        many = ir.VectorType(_type_of(self.dtype), self._program.lanes)
        return self._builder.bitcast(self.code, many.as_pointer())

    def number(self) -> Value:
        """The entry here."""
        return Value(self._program, self._builder.load(self.code))

    def index(self) -> Value:
        """The unsigned entry here, as an index."""
        return Value(self._program, self._builder.zext(self.number().code, _INDEX))

    def repeated(self) -> Value:
        """The entry here, in every lane."""
        return self._program.spread(self.number())

    def vector(self) -> Value:
        """The entries from here on, in the program's precision."""
        builder, wanted = self._builder, self._program.vector_type
        code = builder.load(self._to_many(), align=1)
        if self.dtype.kind != "f":
            convert = builder.sitofp if self.dtype.kind == "i" else builder.uitofp
            code = convert(code, wanted)
        return Value(self._program, code)

    def flags(self) -> Value:
        """Whether each of the bytes from here on is set."""
        code = self._builder.load(self._to_many(), align=1)
        return Value(self._program, code)._compare("!=", 0)

    def store(self, value: Value) -> None:
        """Write a number or a vector here."""
        is_vector = isinstance(value.code.type, ir.VectorType)
        self._builder.store(value.code, self._to_many() if is_vector else self.code, 1)

    def add_wide(self, value: Value) -> None:
        """Add a vector to the float64 entries here."""
        place = self._to_many()
        total, term = self._builder.load(place, align=1), value.code
        if term.type != total.type:
            term = self._builder.fpext(term, total.type)
        self._builder.store(self._builder.fadd(total, term), place, 1)

    def prefetch(self) -> None:
        """Ask for the memory here, which need not exist."""
        address = self._builder.bitcast(self.code, ir.IntType(8).as_pointer())
        for_reading_soon = [_LANE(0), _LANE(2), _LANE(1)]
        self._program.call(
            "llvm.prefetch.p0i8", ir.VoidType(), [address, *for_reading_soon]
        )


class Program:
    """A function of a list of whole numbers, which are sizes and addresses."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype, self.lanes = dtype, processor()[2] // dtype.itemsize
        self.vector_type = ir.VectorType(_type_of(dtype), self.lanes)
        self._module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [_INDEX.as_pointer()])
        self._function = ir.Function(self._module, signature, "run")
        self.builder = ir.IRBuilder(self._function.append_basic_block())
        self._next = Pointer(self, self._function.args[0], np.dtype(np.int64))

    def size(self) -> Value:
        """The next argument."""
        value, self._next = self._next.number(), self._next + 1
        return value

    def address(self, dtype: Any = None) -> Pointer:
        """The next argument, as the address of entries of ``dtype`` or of our own."""
        dtype = np.dtype(dtype or self.dtype)
        code = self.builder.inttoptr(self.size().code, _type_of(dtype).as_pointer())
        return Pointer(self, code, dtype)

    def zeros(self, count: int) -> Pointer:
        """Scratch memory of whole vectors, to be asked for outside any loop."""
        code = self.builder.alloca(_type_of(self.dtype), count)
        code.align, memory = 64, Pointer(self, code, self.dtype)
        self.loop(count, self.lanes, lambda i: (memory + i).store(self.constant(0)))
        return memory

    def constant(self, number: float) -> Value:
        """A vector that holds ``number`` in every lane."""
        return Value(self, self.vector_type([number] * self.lanes))

    def spread(self, number: Value) -> Value:
        """The same, for a number that is not known yet."""
        empty = ir.VectorType(number.code.type, self.lanes)(ir.Undefined)
        first = self.builder.insert_element(empty, number.code, _LANE(0))
        zeros = ir.VectorType(_LANE, self.lanes)(None)
        return Value(self, self.builder.shuffle_vector(first, empty, zeros))

    def lanes_from(self, first: Value) -> Value:
        """Flags for the lanes whose number is at least ``first``."""
        numbers = ir.VectorType(_LANE, self.lanes)(list(range(self.lanes)))
        narrow = Value(self, self.builder.trunc(first.code, _LANE))
        return self.spread(narrow) <= Value(self, numbers)

    def call(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        """Call one of LLVM's intrinsic functions."""
        signature = ir.FunctionType(result, [given.type for given in arguments])
        function = self._module.globals.get(name)
        function = function or ir.Function(self._module, signature, name)
        return self.builder.call(function, arguments)

    def loop(
        self,
        stop: "Value | int",
        step: "Value | int",
        body: Callable[..., Sequence[Value] | None],
        carried: Sequence[Value] = (),
    ) -> Sequence[Value]:
        """``for i in range(0, stop, step): carried = body(i, *carried)``.

        The range must not be empty. What is carried stays in registers.
        """
        builder, before = self.builder, self.builder.block
        top = self._function.append_basic_block()
        builder.branch(top)
        builder.position_at_end(top)
        firsts = [_INDEX(0), *(value.code for value in carried)]
        index, *held = current = [Value(self, builder.phi(c.type)) for c in firsts]
        results = body(index, *held) or ()
        nexts = [index + step, *results]
        for now, first, then in zip(current, firsts, nexts, strict=True):
            now.code.add_incoming(first, before)
            now.code.add_incoming(then.code, builder.block)
        after = self._function.append_basic_block()
        builder.cbranch((nexts[0] < stop).code, top, after)
        builder.position_at_end(after)
        return nexts[1:]

    def compiled(self) -> Callable[[Sequence[int]], None]:
        """The finished function, which releases the GIL."""
        self.builder.ret_void()
        name, features, _ = processor()
        machine = llvm.Target.from_triple(llvm.get_process_triple())
        # In LLVM's global context: one of our own could be freed before its module.
        engine = llvm.create_mcjit_compiler(
            llvm.parse_assembly(str(self._module)),
            machine.create_target_machine(name, features, jit=True),
        )
        engine.finalize_object()
        entry = engine.get_function_address("run")
        function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(entry)

        def run(arguments: Sequence[int], _owner: Any = engine) -> None:
            function((ctypes.c_int64 * len(arguments))(*arguments))

        return run
