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
from contextlib import suppress
from types import ModuleType
from typing import Any, TypeAlias

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from .._backend.resources import once

Operand: TypeAlias = "Value | float"
Operator: TypeAlias = Callable[["Value", Operand], "Value"]
Kernel: TypeAlias = Callable[[Sequence[int | np.ndarray]], None]

_INDEX, _LANE, _FLAG = ir.IntType(64), ir.IntType(32), ir.IntType(1)


@once
def processor() -> tuple[str, str, int]:
    """The processor's name, its features, and the bytes in one of its vectors."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.check_jit_execution()  # an OSError if the system forbids new code
    features = llvm.targets.FeatureMap()
    with suppress(RuntimeError):  # some systems will not say
        features = llvm.get_host_cpu_features()
    has_avx2 = features.get("avx2") and features.get("fma")
    n_bytes = 64 if features.get("avx512bw") else 32 if has_avx2 else 16
    return llvm.get_host_cpu_name(), features.flatten(), n_bytes


def _type_of(dtype: np.dtype) -> Any:
    """LLVM's type for a dtype."""
    if dtype.kind == "f":
        return ir.DoubleType() if dtype.itemsize == 8 else ir.FloatType()
    return ir.IntType(8 * dtype.itemsize)


def _index(value: "Value | int") -> Any:
    """The code of an index."""
    return value.code if isinstance(value, Value) else _INDEX(value)


def _arithmetic(name: str) -> Operator:
    """The method for one of LLVM's binary instructions. Flags count as 0 and 1."""

    def method(self: "Value", other: Operand) -> "Value":
        if name == "mul" and isinstance(other, Value) and other._element == _FLAG:
            return other.choose(self, 0)
        if name != "and_" and self._element == _FLAG:
            self = self.choose(1, 0)
        operands = self.code, self._like(other)
        if isinstance(self._element, ir.IntType):
            return self._new(getattr(self._builder, name)(*operands))
        operation = getattr(self._builder, f"f{name}")
        return self._new(operation(*operands, flags=["contract"]))  # which allows FMA

    return method


def _comparison(relation: str) -> Any:
    """The method that gives flags for a relation."""

    def method(self: "Value", other: Operand) -> "Value":
        builder, is_integer = self._builder, isinstance(self._element, ir.IntType)
        test = builder.icmp_signed if is_integer else builder.fcmp_ordered
        return self._new(test(relation, self.code, self._like(other)))

    return method


class Value:
    """An index, a number, a vector or a vector of flags, with NumPy's operators."""

    def __init__(self, program: "Program", code: Any) -> None:
        self._program, self._builder, self.code = program, program.builder, code
        self._element = getattr(code.type, "element", code.type)

    def _new(self, code: Any) -> "Value":
        return Value(self._program, code)

    def _like(self, other: Operand) -> Any:
        """The code of an operand, in this value's type."""
        if isinstance(other, Value):
            return other.code
        lanes = getattr(self.code.type, "count", None)
        if not isinstance(other, int | float):
            raise TypeError("A vector meets only vectors and plain numbers.")
        return self.code.type(other if lanes is None else [other] * lanes)

    def _intrinsic(self, name: str, result: Any, *first: Any) -> "Value":
        """Call one of LLVM's functions of a vector."""
        name = f"llvm.{name}.v{self.code.type.count}{self._element.intrinsic_name}"
        return self._new(self._program.call(name, result, [*first, self.code]))

    __add__ = __radd__ = _arithmetic("add")
    __mul__ = __rmul__ = _arithmetic("mul")
    __sub__ = _arithmetic("sub")
    __truediv__ = _arithmetic("div")
    __and__ = _arithmetic("and_")
    __lshift__ = _arithmetic("shl")
    __rshift__ = _arithmetic("ashr")
    __lt__, __le__, __eq__ = map(_comparison, ["<", "<=", "=="])
    __gt__, __ge__, __ne__ = map(_comparison, [">", ">=", "!="])

    def __rsub__(self, other: float) -> "Value":
        return self._new(self._like(other)) - self

    def __rtruediv__(self, other: float) -> "Value":
        return self._new(self._like(other)) / self

    def __neg__(self) -> "Value":
        return self._new(self._builder.fneg(self.code))

    def __abs__(self) -> "Value":
        return self._intrinsic("fabs", self.code.type)

    def __pow__(self, power: float) -> "Value":
        if power == 0.5:
            return self._intrinsic("sqrt", self.code.type)
        if power not in (2, 3, 4):
            raise TypeError("A vector has only roots and small whole powers.")
        return functools.reduce(operator.mul, [self] * int(power))

    def __bool__(self) -> bool:
        raise TypeError("A vector's values are not known while it is compiled.")

    def __array_namespace__(self, api_version: str | None = None) -> Any:
        return _FUNCTIONS

    def __array_ufunc__(self, function: Any, _: str, first: Any, *rest: Any) -> Any:
        first = first if isinstance(first, Value) else self._new(self._like(first))
        return getattr(_FUNCTIONS, function.__name__)(first, *rest)

    def __array_function__(self, function: Any, _: Any, args: Any, names: Any) -> Any:
        return getattr(_FUNCTIONS, function.__name__)(*args, **names)

    def sum(self) -> "Value":
        """The sum of the lanes, in any order."""
        number = self._element
        total = self._intrinsic("vector.reduce.fadd", number, number(-0.0))
        total.code.fastmath.add("reassoc")
        return total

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
        digits, bits = np.finfo(dtype).nmant, self._bits()
        lowest = int(np.array(math.sqrt(0.5), dtype).view(f"i{dtype.itemsize}"))
        power = (bits - lowest) >> digits
        scaled = bits - (power << digits)
        near_one = self._new(builder.bitcast(scaled.code, kind))
        ratio = (near_one - 1) / (near_one + 1)
        square, series = ratio * ratio, self._program.constant(0)
        for term in reversed(range(digits // 5 + 1)):
            series = series * square + 2 / (2 * term + 1)
        small = builder.trunc(power.code, ir.VectorType(_LANE, kind.count))
        logs = self._new(builder.sitofp(small, kind)) * math.log(2) + ratio * series
        return (self > 0).choose(logs, (self == 0).choose(-math.inf, math.nan))

    def log1p(self) -> "Value":
        """``log(1 + x)``, with what that sum rounded away put back."""
        total = self + 1
        return total.log() + (total > 0).choose((self - (total - 1)) / total, 0)

    def exp(self) -> "Value":
        """The exponential, as ``2^e exp(r)`` for a whole ``e`` and a small ``r``."""
        limits = np.finfo(self._program.dtype)
        limit, shift = -math.log(limits.tiny) - 1, 1.5 * 2.0**limits.nmant
        inside = self.clip(-limit, limit)
        # Adding the shift rounds, and leaves the power in the lowest bits.
        rounded = inside * math.log2(math.e) + shift
        power, head = rounded - shift, 355 / 512  # of log 2, with exact multiples
        rest = inside - power * head - power * -2.1219444005469057e-4
        series = self._program.constant(0)
        for term in reversed(range(limits.nmant // 8 + 7)):
            series = series * rest + 1 / math.factorial(term)
        bits = series._bits() + (rounded._bits() << limits.nmant)
        result = self._new(self._builder.bitcast(bits.code, self.code.type))
        return (self > limit).choose(math.inf, result)

    def _bits(self) -> "Value":
        """The same bits, as integers."""
        whole = ir.IntType(8 * self._program.dtype.itemsize)
        integers = ir.VectorType(whole, self.code.type.count)
        return self._new(self._builder.bitcast(self.code, integers))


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
    exp=Value.exp,
    log=Value.log,
    log1p=Value.log1p,
    maximum=Value.clip,
    sqrt=lambda x: x**0.5,
    where=Value.choose,
)


class Pointer:
    """An address of entries of one dtype."""

    def __init__(self, program: "Program", code: Any, dtype: np.dtype) -> None:
        self._program, self._builder = program, program.builder
        self.code, self.dtype = code, dtype

    def __add__(self, offset: "Value | int") -> "Pointer":
        code = self._builder.gep(self.code, [_index(offset)])
        return Pointer(self._program, code, self.dtype)

    def _to_many(self) -> Any:
        """The same address, of a vector."""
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
        return Value(self._program, code) != 0

    def store(self, value: Operand) -> None:
        """Write a number or a vector here."""
        code = value.code if isinstance(value, Value) else _type_of(self.dtype)(value)
        is_vector = isinstance(code.type, ir.VectorType)
        self._builder.store(code, self._to_many() if is_vector else self.code, 1)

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
        hints = map(_LANE, (0, 2, 1))  # to be read, soon, as data
        self._program.call("llvm.prefetch.p0i8", ir.VoidType(), [address, *hints])


class Program:
    """A function of a list of sizes and contiguous arrays."""

    def __init__(self, dtype: Any = float, vector_bytes: int | None = None) -> None:
        self.dtype = np.dtype(dtype)
        self.lanes = (vector_bytes or processor()[2]) // self.dtype.itemsize
        self.vector_type = ir.VectorType(_type_of(self.dtype), self.lanes)
        self._module = ir.Module()
        signature = ir.FunctionType(ir.VoidType(), [_INDEX.as_pointer()])
        self._function = ir.Function(self._module, signature, "run")
        self.builder = ir.IRBuilder(self._function.append_basic_block())
        # The arguments that have not been taken yet.
        self.rest = Pointer(self, self._function.args[0], np.dtype(np.int64))

    def size(self) -> Value:
        """The next argument."""
        value, self.rest = self.rest.number(), self.rest + 1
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
        start: "Value | int" = 0,
    ) -> Sequence[Value]:
        """``for i in range(start, stop, step): carried = body(i, *carried)``.

        The range must not be empty. What is carried stays in registers.
        """
        builder, before = self.builder, self.builder.block
        top = self._function.append_basic_block()
        builder.branch(top)
        builder.position_at_end(top)
        firsts = [_index(start), *(value.code for value in carried)]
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

    def compile(self) -> Kernel:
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

        def run(arguments: Sequence[Any], _owner: Any = engine) -> None:
            words = [
                a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments
            ]
            function((ctypes.c_int64 * len(words))(*words))

        return run
