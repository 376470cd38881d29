"""A portable SIMD value for kernels: 8 real, 4 complex or 16 single neighbours in a row of a block.

Blocks have few columns, too few for the compiler's loop vectoriser, so kernels name their vectors.
LLVM maps them onto the registers that the processor has. Offsets count elements from the start of
a C-contiguous array. Layouts and dtypes are checked when a kernel is compiled, and raise ``TypeError``.
Offsets are checked only with ``NUMBA_BOUNDSCHECK=1``, and then raise ``IndexError``.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import config, types
from numba.core import cgutils
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model

Kind = Any  # one of Numba's types, whose attributes depend on which it is
Context = Any  # Numba's target context, whose attributes are made at run time
Values = tuple[Value, ...]
Typed = tuple[Signature, Callable[..., Value]]  # a primitive's signature, and what emits its code

SLOTS = 8
CHECKED = bool(config.BOUNDSCHECK)  # type: ignore[attr-defined]
_DOUBLES = types.float64, types.complex128
_NUMBERS = (*_DOUBLES, types.float32)
_INT = ir.IntType(32)
_VECTOR, _SINGLES = ir.VectorType(ir.DoubleType(), SLOTS), ir.VectorType(ir.FloatType(), 2 * SLOTS)
primitive: Any = intrinsic  # hidden from the type checker: its callers do not pass the typing context


class Lanes(types.Type):
    def __init__(self, dtype: Kind) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Kind) -> None:
        super().__init__(manager, lanes, _vector(lanes))


def _vector(kind: Kind) -> ir.VectorType:
    return _SINGLES if kind.dtype == types.float32 else _VECTOR


def _filled(vector: ir.VectorType, value: float) -> Value:
    return ir.Constant(vector, [value] * vector.count)


def _suffix(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _is_complex(kind: Kind) -> bool:
    return isinstance(getattr(kind, "dtype", kind), types.Complex)


def _require_array(array: Kind, *offsets: Any, dtypes: tuple[Kind, ...] = _NUMBERS) -> None:
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype in dtypes):
        names = " or ".join(map(str, dtypes))
        raise TypeError(f"a kernel needs a C-contiguous array of {names}, not {array}")
    for offset in offsets:
        if not isinstance(offset, types.Integer):
            raise TypeError(f"a kernel needs integers for offsets and counts, not {offset}")


def _require_alike(*values: Any, dtypes: tuple[Kind, ...] = _NUMBERS) -> None:
    if not all(isinstance(value, Lanes) and value == values[0] and value.dtype in dtypes for value in values):
        raise TypeError(f"a kernel needs lanes of one dtype, not {' and '.join(map(str, values))}")


def _require_factor(a: Kind, x: Kind, *sums: Any, dtypes: tuple[Kind, ...] = _NUMBERS) -> None:
    """A real scalar can multiply complex lanes. Other factors must have their dtype."""
    _require_alike(x, *sums, dtypes=dtypes)
    if a not in (getattr(x.dtype, "underlying_float", None), x.dtype, x):
        raise TypeError(f"a kernel cannot multiply {x} by {a}")


def _call(builder: IRBuilder, name: str, result: ir.Type, *args: Value) -> Value:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _shuffle(builder: IRBuilder, vector: Value, order: list[int]) -> Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, len(order)), order))


def _broadcast(builder: IRBuilder, scalar: Value, slots: int = SLOTS) -> Value:
    blank = ir.Constant(ir.VectorType(scalar.type, slots), ir.Undefined)
    return _shuffle(builder, builder.insert_element(blank, scalar, _INT(0)), [0] * slots)


def _swap(builder: IRBuilder, vector: Value) -> Value:
    return _shuffle(builder, vector, [k ^ 1 for k in range(SLOTS)])


def _conjugate(builder: IRBuilder, vector: Value) -> Value:
    return builder.fmul(vector, ir.Constant(_VECTOR, [1.0, -1.0] * (SLOTS // 2)))


def _terms(builder: IRBuilder, kind: Kind, a: Value, x: Value) -> list[tuple[Value, Value]]:
    """Pairs of real vectors whose slot-wise products add up to a·x, for a scalar or lanes a."""
    if not _is_complex(kind):
        return [(a if isinstance(kind, Lanes) else _broadcast(builder, a, x.type.count), x)]
    if isinstance(kind, Lanes):
        real, imag = (_shuffle(builder, a, [k & ~1 | part for k in range(SLOTS)]) for part in (0, 1))
    else:
        real, imag = (_broadcast(builder, builder.extract_value(a, part)) for part in (0, 1))
    return [(real, x), (imag, _swap(builder, _conjugate(builder, x)))]


def _multiply_add(builder: IRBuilder, kind: Kind, a: Value, x: Value, total: Value) -> Value:
    for left, right in _terms(builder, kind, a, x):
        total = _call(builder, f"llvm.fmuladd.{_suffix(x.type)}", x.type, left, right, total)
    return total


def _address(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


def _check_bounds(
    context: Context, builder: IRBuilder, signature: Signature, args: Values, count: Value
) -> None:
    """Raise unless ``count`` elements from the offset on are all in the array."""
    size, offset = context.make_array(signature.args[0])(context, builder, args[0]).nitems, args[1]
    before = builder.icmp_signed("<", offset, offset.type(0))
    beyond = builder.icmp_signed(">", offset, builder.sub(size, count))
    outside = builder.and_(builder.icmp_signed(">", count, count.type(0)), builder.or_(before, beyond))
    with builder.if_then(outside, likely=False):
        context.call_conv.return_user_exc(builder, IndexError, ("a kernel's offset is out of bounds",))


def _width(array: Kind) -> int:
    return SLOTS // 2 if _is_complex(array) else _vector(array).count


def _window(
    context: Context, builder: IRBuilder, signature: Signature, args: Values
) -> tuple[Value, Value, Value]:
    """The address of a vector, whether all its slots are in range, and the mask of those that are."""
    if CHECKED:
        most = args[2].type(_width(signature.args[0]))
        count = builder.select(builder.icmp_signed("<", args[2], most), args[2], most)
        _check_bounds(context, builder, signature, args, count)
    count = (vector := _vector(signature.args[0])).count
    pointer = builder.bitcast(_address(context, builder, signature, args), vector.as_pointer())
    slots = builder.mul(builder.trunc(args[2], _INT), _INT(count // _width(signature.args[0])))
    places = ir.Constant(ir.VectorType(_INT, count), list(range(count)))
    mask = builder.icmp_signed("<", places, _broadcast(builder, slots, count))
    return pointer, builder.icmp_signed(">=", slots, _INT(count)), mask


@primitive
def width(_: object, array: Kind) -> Typed:
    """How many elements of the array one vector holds."""
    _require_array(array)
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, _width(array))


@primitive
def zero(_: object, array: Kind) -> Typed:
    _require_array(array)
    return Lanes(array.dtype)(array), lambda *_: _filled(_vector(array), 0.0)


@primitive
def at(_: object, array: Kind, offset: Kind) -> Typed:
    """One element, without the test for a negative index that subscripts pay for."""
    _require_array(array, offset, dtypes=(*_NUMBERS, types.int32, types.int64))

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        if CHECKED:
            _check_bounds(context, builder, signature, args, args[1].type(1))
        return builder.load(_address(context, builder, signature, args))

    return array.dtype(array, types.intp), emit


@primitive
def prefetch(_: object, array: Kind, offset: Kind) -> Typed:
    """Ask for the cache line of an element, which may lie outside the array."""
    _require_array(array, offset, dtypes=(*_NUMBERS, types.int32, types.int64))

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        pointer = builder.bitcast(_address(context, builder, signature, args), ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _INT(0), _INT(2), _INT(1))

    return types.void(array, types.intp), emit


@primitive
def load(_: object, array: Kind, offset: Kind, count: Kind) -> Typed:
    """At most ``count`` elements from ``offset`` on; the other lanes are zero."""
    _require_array(array, offset, count)

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        pointer, whole, mask = _window(context, builder, signature, args)
        value, name = (
            cgutils.alloca_once(builder, vector := _vector(array)),
            f"llvm.masked.load.{_suffix(vector)}.p0",
        )
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(builder.load(pointer, align=4), value)
            with masked:
                part = _call(builder, name, vector, pointer, _INT(4), mask, _filled(vector, 0.0))
                builder.store(part, value)
        return builder.load(value)

    return Lanes(array.dtype)(array, types.intp, types.intp), emit


@primitive
def store(_: object, array: Kind, offset: Kind, count: Kind, value: Kind) -> Typed:
    """Write at most ``count`` elements from ``offset`` on."""
    _require_array(array, offset, count)
    _require_alike(Lanes(array.dtype), value)
    if not array.mutable:
        raise TypeError(f"a kernel cannot write to a {array}")

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        pointer, whole, mask = _window(context, builder, signature, args)
        with builder.if_else(whole, likely=True) as (plain, masked):
            with plain:
                builder.store(args[3], pointer, align=4)
            with masked:
                name = f"llvm.masked.store.{_suffix(_vector(array))}.p0"
                _call(builder, name, ir.VoidType(), args[3], pointer, _INT(4), mask)

    return types.void(array, types.intp, types.intp, value), emit


@primitive
def madd(_: object, a: Kind, x: Kind, total: Kind) -> Typed:
    """total + a·x, for a scalar or lanes a."""
    _require_factor(a, x, total)
    return x(a, x, total), lambda context, builder, signature, args: _multiply_add(builder, a, *args)


@primitive
def exact_madd(_: object, a: Kind, x: Kind, high: Kind, low: Kind) -> Typed:
    """(high, low) + a·x in double-double: a fused multiply-add and a two-sum recover both roundings."""
    _require_factor(a, x, high, low, dtypes=_DOUBLES)

    def emit(context: Context, b: IRBuilder, signature: Signature, args: Values) -> Value:
        high, low = args[2:]
        for left, right in _terms(b, a, args[0], args[1]):
            product = b.fmul(left, right)
            product_error = _call(b, "llvm.fma.v8f64", _VECTOR, left, right, b.fneg(product))
            total = b.fadd(high, product)
            taken = b.fsub(total, high)
            sum_error = b.fadd(b.fsub(high, b.fsub(total, taken)), b.fsub(product, taken))
            high, low = total, b.fadd(low, b.fadd(product_error, sum_error))
        return context.make_tuple(b, signature.return_type, (high, low))

    return types.UniTuple(x, 2)(a, x, high, low), emit


@primitive
def anchored_madd(_: object, a: Kind, x: Kind, high: Kind, low: Kind) -> Typed:
    """The same in under half the operations, for a ``high`` that no sum can move by half of its size."""
    _require_factor(a, x, high, low, dtypes=_DOUBLES)

    def emit(context: Context, b: IRBuilder, signature: Signature, args: Values) -> Value:
        high, low = args[2:]
        for left, right in _terms(b, a, args[0], args[1]):
            total = _call(b, "llvm.fma.v8f64", _VECTOR, left, right, high)
            high, low = (
                total,
                b.fadd(low, _call(b, "llvm.fma.v8f64", _VECTOR, left, right, b.fsub(high, total))),
            )
        return context.make_tuple(b, signature.return_type, (high, low))

    return types.UniTuple(x, 2)(a, x, high, low), emit


@primitive
def conj(_: object, x: Kind) -> Typed:
    _require_alike(x)
    return x(x), lambda context, builder, _, args: _conjugate(builder, *args) if _is_complex(x) else args[0]


@primitive
def total(_: object, x: Kind) -> Typed:
    """The sum of the lanes, by halves."""
    _require_alike(x)

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        vector, parts = args[0], 2 if _is_complex(x) else 1
        while (count := vector.type.count) > parts:
            halves = (list(range(first, first + count // 2)) for first in (0, count // 2))
            vector = builder.fadd(*(_shuffle(builder, vector, half) for half in halves))
        numbers = [builder.extract_element(vector, _INT(k)) for k in range(parts)]
        return cgutils.make_anonymous_struct(builder, numbers) if _is_complex(x) else numbers[0]

    return x.dtype(x), emit


@primitive
def reciprocal(_: object, x: Kind) -> Typed:
    """1/x. A complex x must be large enough for its square not to underflow."""
    _require_alike(x, dtypes=_DOUBLES)

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        if not _is_complex(x):
            return builder.fdiv(_filled(_VECTOR, 1.0), args[0])
        squares = builder.fmul(args[0], args[0])
        return builder.fdiv(_conjugate(builder, args[0]), builder.fadd(squares, _swap(builder, squares)))

    return x(x), emit


@primitive
def if_larger(_: object, a: Kind, b: Kind, yes: Kind, no: Kind) -> Typed:
    """Lane by lane, ``yes`` where a is larger than b in |re| + |im| and ``no`` elsewhere."""
    _require_alike(a, b, yes, no, dtypes=_DOUBLES)

    def emit(context: Context, builder: IRBuilder, signature: Signature, args: Values) -> Value:
        sizes = [_call(builder, "llvm.fabs.v8f64", _VECTOR, value) for value in args[:2]]
        if _is_complex(a):
            sizes = [builder.fadd(size, _swap(builder, size)) for size in sizes]
        return builder.select(builder.fcmp_ordered(">", *sizes), *args[2:])

    return yes(a, b, yes, no), emit


def _slotwise(instruction: Callable[..., Value]) -> Any:
    def typer(_: object, a: Kind, b: Kind) -> Typed:
        _require_alike(a, b)
        return a(a, b), lambda context, builder, signature, args: instruction(builder, *args)

    return primitive(typer)


@primitive
def _multiply(_: object, a: Kind, x: Kind) -> Typed:
    _require_factor(a, x)
    minus_zero = _filled(_vector(x), -0.0)  # adding it changes nothing, so LLVM drops the sum
    return x(a, x), lambda context, builder, _, args: _multiply_add(builder, a, args[0], args[1], minus_zero)


def _bind(symbol: Any, operation: Any) -> None:
    @overload(symbol, jit_options={"_nrt": False})  # type: ignore[typeddict-unknown-key]
    def _(a: Kind, b: Kind) -> Any:
        def apply(a: Kind, b: Kind) -> Any:
            return operation(a, b)

        return apply if isinstance(b, Lanes) else None


_bind(operator.add, _slotwise(IRBuilder.fadd))
_bind(operator.sub, _slotwise(IRBuilder.fsub))
_bind(operator.mul, _multiply)
