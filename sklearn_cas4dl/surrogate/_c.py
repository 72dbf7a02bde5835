"""A fitted function as one C99 file."""

import ctypes.util
import math
import re
import sys
import textwrap
from collections.abc import Callable
from functools import cache
from itertools import groupby
from typing import Any

from .._core.typing import Array
from ..tables import Columns
from ._combinations import Chain, Join, Product, Sum
from ._hermite import HermiteExpansion
from ._kernel import KernelExpansion
from ._layer import Layer
from ._map import Map
from ._piece import Piece
from ._polynomial import Polynomial
from ._profiles import MOST_DECAY, PROFILES
from ._resample import Resample
from ._shift import CUBIC, N_NEIGHBOURS, Shift
from ._variables import Variables

_KEYWORDS = (
    "alignas alignof asm auto bool break case char const constexpr continue default do double else "
    "enum extern false float for goto if inline int long main nullptr register restrict return "
    "short signed sizeof static struct switch true typedef typeof union unsigned void volatile "
    "while NAN INFINITY HUGE_VAL float_t double_t signgam"
)
_LIBM = (
    "acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh drem erf erfc exp exp2 "
    "expm1 fabs fdim finite floor fma fmax fmin fmod fpclassify frexp gamma hypot ilogb isfinite "
    "isinf isnan isnormal j0 j1 jn ldexp lgamma llrint llround log log10 log1p log2 logb lrint "
    "lround modf nan nearbyint nextafter nexttoward pow remainder remquo rint round scalb scalbln "
    "scalbn signbit significand sin sinh sqrt tan tanh tgamma trunc y0 y1 yn"
)
# The standard headers' macros and types, which no library lists among its functions.
_DECLARED = (
    "assert at_quick_exit atexit complex errno imaginary noreturn offsetof static_assert stderr "
    "stdin stdout thread_local va_arg va_copy va_end va_list va_start jmp_buf fd_set alloca linux "
    "unix uint ulong ushort size_t ssize_t ptrdiff_t wchar_t time_t clock_t div_t ldiv_t fpos_t "
    "off_t mode_t pid_t I BUFSIZ EDOM EOF ERANGE FILE NULL CLOCKS_PER_SEC EXIT_FAILURE "
    "EXIT_SUCCESS RAND_MAX INT_MAX INT_MIN DBL_EPSILON DBL_MAX DBL_MIN M_E M_PI"
)
TAKEN = {
    *f"{_KEYWORDS} {_DECLARED}".split(),
    *(name + end for name in _LIBM.split() for end in ("", "f", "l")),
}

NUMBERS_A_LINE = 4
# Comparisons, unlike fmin and fmax, pass NaN on.
FUNCTIONS = {
    "identity": "z",
    "relu": "z < 0 ? 0 : z",
    "tanh": "tanh(z)",
    "elu": "z > 0 ? z : expm1(z)",
    "silu": "z / (1 + exp(-z))",
    "gelu": f"0.5 * z * erfc(-z * {0.5**0.5!r})",
    "log": "log(z)",
    "exp": "exp(z)",
    "asinh": "asinh(z)",
    "square": "z * z",
    "sqrt": "sqrt(z)",
    "indicator": "z == 0",
    "floor": "floor(z)",
}
MAP_STEPS = {
    "center": "z -= {0};",
    "factor": "z *= {0};",
    "low": "if (z < {0}) z = {0};",
    "high": "if (z > {0}) z = {0};",
    "scale": "z *= {0};",
    "offset": "z += {0};",
}
C_PROFILES = {
    "gaussian": "exp(-r)",
    "matern": "(1 + r + r * r / 3) * exp(-r)",
}
DECLINES = {"gaussian": "exp(-r)", "matern": "5 * (1 + r) / 3 * exp(-r)"}


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else ctypes.util.find_library("c"))


def c_source(piece: Piece, variables: Variables, name: str) -> str:
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name)):
        raise ValueError(
            f"name must be a C identifier: a letter, then letters, digits or _; got {name!r:.60}."
        )
    # A function named as one of the library's would replace it in the whole program.
    if name in TAKEN or hasattr(_c_library(), name):
        raise ValueError(f"name={name!r} is taken by C or its library; try '{name}_surrogate'.")
    program = Program(name)
    root = program.function(piece, variables.columns.n_features)
    body = [*_level_checks(variables.columns, variables.outputs.size), f"{root}(x, y);"]
    return "\n".join(
        [
            _header(variables, name),
            "#include <math.h>\n",
            f"void {name}(const double *x, double *y);\n",
            *program.definitions,
            f"void {name}(const double *x, double *y)\n{{",
            textwrap.indent("\n".join(body), "    "),
            "}\n",
        ]
    )


def _level_checks(columns: Columns, n_outputs: int) -> list[str]:
    lines = []
    for j, levels in enumerate(columns.levels):
        if levels is not None:
            lines += [
                f"if (!(x[{j}] >= 0 && x[{j}] < {len(levels)} && x[{j}] == floor(x[{j}]))) {{",
                f"    for (int i = 0; i < {n_outputs}; i++) y[i] = NAN;",
                "    return;",
                "}",
            ]
    return lines


def _header(variables: Variables, name: str) -> str:
    lines = [
        "A surrogate written by sklearn_cas4dl. It needs C99 and libm:",
        "",
        f"    void {name}(const double *x, double *y);",
        "",
        "It allocates nothing and keeps no state. x and y must not overlap.",
        "Keep it in double precision, and compile it without -ffast-math.",
        "",
        *_list_inputs(variables),
        "",
        *_list_outputs(variables),
    ]
    return "\n".join(["/*", *(f" * {_as_comment(line)}".rstrip() for line in lines), " */\n"])


def _list_inputs(variables: Variables) -> list[str]:
    """The user's text is quoted, which also spells out line breaks and other control characters."""
    columns = variables.columns
    lines = [f"Inputs ({columns.n_features}):"]
    for j, name in enumerate(variables.input_names):
        facts = [repr(name)] if columns.names else []
        facts.append(columns.kinds[j])
        if name in variables.ranges:
            low, high = variables.ranges[name]
            facts.append(f"from {low:.15g} to {high:.15g}")
        if name in variables.units:
            facts.append(f"in {variables.units[name]!r}")
        lines.append(f"    x[{j}]  {', '.join(facts)}")
        lines += [f"        {k} = {level!r}" for k, level in enumerate(columns.levels[j] or ())]
    if variables.ranges:
        lines.append("The ranges are not checked. Beyond them, do not trust the outputs.")
    if columns.categories:
        lines.append("A category that is not one of its numbers makes every output NAN.")
    return lines


def _list_outputs(variables: Variables) -> list[str]:
    """Neighbours with the same name and unit, such as the values of a curve, share a line."""
    outputs = variables.outputs
    labels = outputs.labels
    name_at = {place: name for name, places in outputs.groups().items() for place in places}

    def describe(place: int) -> str:
        facts = [repr(name_at[place])] if outputs.names else []
        if labels[place] in variables.units:
            facts.append(f"in {variables.units[labels[place]]!r}")
        return ", ".join(facts)

    layout = f", of shape {outputs.shape} in row-major order" if len(outputs.shape) > 1 else ""
    lines = [f"Outputs ({outputs.size}{layout}):"]
    for description, alike in groupby(range(outputs.size), describe):
        first, *others = alike
        span = f"y[{first}] to y[{others[-1]}]" if others else f"y[{first}]"
        lines.append(f"    {span}  {description}")
    return lines


def _as_comment(text: str) -> str:
    """Part the pairs with which a name could end the comment, open one, or form a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", r"\\", text)


# The pieces as C functions, each ``static void f(const double *x, double *y)``


class Program:
    """The definitions so far. A piece that is used twice is written once."""

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.definitions: list[str] = []
        self._functions: dict[tuple[Piece, int], str] = {}
        self._arrays: dict[tuple[str, bytes], str] = {}

    def function(self, piece: Piece, n_inputs: int) -> str:
        if (piece, n_inputs) not in self._functions:
            body = BODIES[type(piece)](piece, self, n_inputs, piece.width(n_inputs))
            name = f"{self.prefix}_{type(piece).__name__.lower()}{len(self._functions)}"
            self._functions[piece, n_inputs] = name
            self.definitions.append(
                f"static void {name}(const double *x, double *y)\n{{\n{_indented(body)}\n}}\n"
            )
        return self._functions[piece, n_inputs]

    def array(self, values: Array) -> str:
        """Define a constant array, flat and in C order, and return its name."""
        kind = "double" if values.dtype.kind == "f" else "int"
        key = kind, values.tobytes()
        if key not in self._arrays:
            self._arrays[key] = name = f"{self.prefix}_array{len(self._arrays)}"
            items = [_literal(number) for number in values.ravel().tolist()]
            starts = range(0, len(items), NUMBERS_A_LINE)
            rows = [", ".join(items[start : start + NUMBERS_A_LINE]) + "," for start in starts]
            self.definitions.append(
                f"static const {kind} {name}[{len(items)}] = {{\n{_indented(rows)}\n}};\n"
            )
        return self._arrays[key]


def _literal(number: float) -> str:
    if math.isfinite(number):
        return repr(number)
    return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"


def _indented(lines: list[str]) -> str:
    return textwrap.indent("\n".join(lines), "    ")


def _loop(index: str, count: int, *lines: str) -> str:
    head = f"for (int {index} = 0; {index} < {count}; {index}++)"
    if len(lines) == 1 and "\n" not in lines[0]:
        return f"{head} {lines[0]}"
    return f"{head} {{\n{_indented(list(lines))}\n}}"


def _combine_terms(coefficients: Array, program: Program, *term: str) -> list[str]:
    """Add up rows of coefficients, each times what the lines leave in ``term`` for that ``i``."""
    (m, b), name = coefficients.shape, program.array(coefficients)
    add = _loop("k", b, f"y[k] += term * {name}[i * {b} + k];")
    return [_loop("k", b, "y[k] = 0;"), _loop("i", m, *term, add)]


def _layer(piece: Layer, program: Program, a: int, b: int) -> list[str]:
    argument = f"const double z = y[k] + {program.array(piece.bias)}[k];"
    return [
        *_combine_terms(piece.weights, program, "const double term = x[i];"),
        _loop("k", b, argument, f"y[k] = {FUNCTIONS[piece.activation]};"),
    ]


def _map(piece: Map, program: Program, a: int, b: int) -> list[str]:
    column = "k" if piece.columns is None else f"{program.array(piece.columns)}[k]"
    lines = [f"double z = x[{column}];"]
    for name in piece.steps:
        if name == "function":
            lines.append(f"z = {FUNCTIONS[piece.function]};")
        elif (numbers := getattr(piece, name)).size == 1:
            lines.append(MAP_STEPS[name].format(_literal(numbers.item())))
        else:
            lines.append(MAP_STEPS[name].format(f"{program.array(numbers)}[k]"))
    return [_loop("k", b, *lines, "y[k] = z;")]


def _kernel(piece: KernelExpansion, program: Program, a: int, b: int) -> list[str]:
    gap = f"const double gap = x[j] - {program.array(piece.centers)}[i * {a} + j];"
    rate, profile = PROFILES[piece.profile].rate, C_PROFILES[piece.profile]
    limit = f"if (r > {MOST_DECAY}) r = {MOST_DECAY};"
    is_gaussian = piece.profile == "gaussian"
    if piece.shares is None:
        term = [
            "double r = 0;",
            _loop("j", a, gap, "r += gap * gap;"),
            f"r *= {rate};" if is_gaussian else f"r = sqrt({rate} * r);",
            limit,
            f"const double term = {profile};",
        ]
    else:
        share = f"{program.array(piece.shares)}[j]"
        r = f"{rate} * gap * gap" if is_gaussian else f"{rate**0.5!r} * fabs(gap)"
        factor = f"term *= {share} * {profile} + (1 - {share});"
        term = ["double term = 1;", _loop("j", a, gap, f"double r = {r};", limit, factor)]
    return _combine_terms(piece.coefficients, program, *term)


def _hermite(piece: HermiteExpansion, program: Program, a: int, b: int) -> list[str]:
    gap = f"const double gap = x[j] - {program.array(piece.centers)}[i * {a} + j];"
    lead = f"lead += gap * {program.array(piece.slopes)}[i * {a} + j];"
    rate, coefficient = PROFILES[piece.profile].rate, f"{program.array(piece.coefficients)}[i]"
    term = [
        "double r = 0, lead = 0;",
        _loop("j", a, gap, "r += gap * gap;", lead),
        f"r *= {rate};" if piece.profile == "gaussian" else f"r = sqrt({rate} * r);",
        f"if (r > {MOST_DECAY}) r = {MOST_DECAY};",
        f"y[0] += {coefficient} * {C_PROFILES[piece.profile]} + lead * {DECLINES[piece.profile]};",
    ]
    return ["y[0] = 0;", _loop("i", len(piece.centers), *term)]


def _polynomial(piece: Polynomial, program: Program, a: int, b: int) -> list[str]:
    top, w = max(piece.top_degree, 1), len(piece.factors)
    recurrence = f"p[{a}] = ((2 * n + 1) * x[j] * p[0] - n * p[-{a}]) / (n + 1);"
    raise_degree = _loop("j", a, f"double *p = legendre + n * {a} + j;", recurrence)
    factor = f"term *= legendre[{program.array(piece.factors.T)}[i * {w} + j]];"
    coefficients = piece.coefficients * piece.norms[:, None]
    return [
        f"double legendre[{(top + 1) * a}];",
        _loop("j", a, "legendre[j] = 1;", f"legendre[{a} + j] = x[j];"),
        f"for (int n = 1; n < {top}; n++) {raise_degree}",
        *_combine_terms(coefficients, program, "double term = 1;", _loop("j", w, factor)),
    ]


def _chain(piece: Chain, program: Program, a: int, b: int) -> list[str]:
    *earlier, last = piece.pieces
    lines, source = [], "x"
    for number, part in enumerate(earlier):
        call, a = program.function(part, a), part.width(a)
        lines += [f"double step{number}[{a}];", f"{call}({source}, step{number});"]
        source = f"step{number}"
    return [*lines, f"{program.function(last, a)}({source}, y);"]


def _sum(piece: Sum, program: Program, a: int, b: int) -> list[str]:
    lines = [f"double part[{b}];", _loop("k", b, "y[k] = 0;")]
    for part, weight in zip(piece.pieces, piece.weights.tolist(), strict=True):
        lines.append(f"{program.function(part, a)}(x, part);")
        lines.append(_loop("k", b, f"y[k] += {_literal(weight)} * part[k];"))
    return lines


def _product(piece: Product, program: Program, a: int, b: int) -> list[str]:
    lines = [f"double part[{b}];", _loop("k", b, "y[k] = 1;")]
    for part in piece.pieces:
        lines.append(f"{program.function(part, a)}(x, part);")
        lines.append(_loop("k", b, f"y[k] *= part[{'k' if part.width(a) == b else 0}];"))
    return lines


def _join(piece: Join, program: Program, a: int, b: int) -> list[str]:
    lines, start = [], 0
    for part in piece.pieces:
        lines.append(f"{program.function(part, a)}(x, y + {start});")
        start += part.width(a)
    return lines


def _resample(piece: Resample, program: Program, a: int, b: int) -> list[str]:
    g = len(piece.grid)
    interpolate = [
        f"const double position = x[{g} + k];",
        f"int left = 0, right = {g - 1};",
        "while (right - left > 1) {",
        "    const int middle = (left + right) / 2;",
        "    if (grid[middle] <= position) left = middle; else right = middle;",
        "}",
        "const double t = (position - grid[left]) / (grid[right] - grid[left]);",
        "const double fraction = t < 0 ? 0 : t > 1 ? 1 : t;",
        "y[k] = x[left] + fraction * (x[right] - x[left]);",
    ]
    return [f"const double *grid = {program.array(piece.grid)};", _loop("k", b, *interpolate)]


def _shift(piece: Shift, program: Program, a: int, b: int) -> list[str]:
    (_, size, after), (low, high), n = piece.blocks, piece.offset_range, N_NEIGHBOURS
    add_neighbour = [
        f"int cell = first + k / {after} % {piece.length} + j;",
        f"cell = cell < 0 ? 0 : cell < {size} ? cell : {size - 1};",
        f"cell += k / {piece.length * after} * {size};",
        f"y[k] += weights[j] * x[cell * {after} + k % {after}];",
    ]
    return [
        f"const double *cubic = {program.array(CUBIC.T)};",
        f"double z = x[{a - 1}], weights[{n}];",
        MAP_STEPS["low"].format(low),
        MAP_STEPS["high"].format(high),
        "const int first = isnan(z) ? 0 : (int) floor(z) - 1;",
        "const double t = z - floor(z);",
        _loop(
            "j",
            n,
            f"const double *c = cubic + {n} * j;",
            "weights[j] = c[0] + t * (c[1] + t * (c[2] + t * c[3]));",
        ),
        _loop("k", b, "y[k] = 0;", _loop("j", n, *add_neighbour)),
    ]


# Each takes the piece, the program, and the numbers of inputs and outputs.
BODIES: dict[type, Callable[[Any, Program, int, int], list[str]]] = {
    Layer: _layer,
    Map: _map,
    KernelExpansion: _kernel,
    HermiteExpansion: _hermite,
    Polynomial: _polynomial,
    Chain: _chain,
    Sum: _sum,
    Product: _product,
    Join: _join,
    Shift: _shift,
    Resample: _resample,
}
