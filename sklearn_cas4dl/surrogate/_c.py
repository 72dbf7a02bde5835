"""A fitted function as one C99 file."""

import ctypes.util
import re
import sys
import textwrap
from functools import cache

from ..tables import Columns, Outputs
from ._c_pieces import Program
from ._piece import Piece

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


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL("ucrtbase" if sys.platform == "win32" else ctypes.util.find_library("c"))


def c_source(piece: Piece, columns: Columns, outputs: Outputs, name: str) -> str:
    if not (isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name)):
        raise ValueError(
            f"name must be a C identifier: a letter, then letters, digits or _; got {name!r:.60}."
        )
    # A function named as one of the library's would replace it in the whole program.
    if name in TAKEN or hasattr(_c_library(), name):
        raise ValueError(f"name={name!r} is taken by C or its library; try '{name}_surrogate'.")
    program = Program(name)
    root = program.function(piece, columns.n_features)
    body = [*_level_checks(columns, outputs.size), f"{root}(x, y);"]
    return "\n".join(
        [
            _header(columns, outputs, name),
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


def _header(columns: Columns, outputs: Outputs, name: str) -> str:
    lines = [
        "A surrogate written by sklearn_cas4dl. It needs C99 and libm:",
        "",
        f"    void {name}(const double *x, double *y);",
        "",
        "It allocates nothing and keeps no state. x and y must not overlap.",
        "Keep it in double precision, and compile it without -ffast-math.",
        "",
        f"Inputs ({columns.n_features}):",
    ]
    for j, (kind, levels) in enumerate(zip(columns.kinds, columns.levels, strict=True)):
        label = f"{columns.names[j]!r}, " if columns.names else ""
        lines.append(f"    x[{j}]  {label}{kind}")
        lines += [f"        {code} = {level!r}" for code, level in enumerate(levels or ())]
    if columns.categories:
        lines.append("A category that is not one of its numbers makes every output NAN.")
    layout = f", of shape {outputs.shape} in row-major order" if len(outputs.shape) > 1 else ""
    lines += ["", f"Outputs ({outputs.size}{layout}):"]
    for label, places in outputs.groups().items():
        shown = repr(label) if outputs.names else ""
        if len(places) > 1 and places[-1] - places[0] == len(places) - 1:
            lines.append(f"    y[{places[0]}] to y[{places[-1]}]  {shown}")
        else:
            lines += [f"    y[{place}]  {shown}" for place in places]
    return "\n".join(["/*", *(f" * {_as_comment(line)}".rstrip() for line in lines), " */\n"])


def _as_comment(text: str) -> str:
    """Part the pairs with which a name could end the comment, open one, or form a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", r"\\", text)
