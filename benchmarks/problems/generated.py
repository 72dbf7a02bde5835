"""Exceedance studies drawn from a seed, each with an exact answer.

A study starts from a smooth response whose law is known. Its kind then spoils the output or the
inputs in a way that keeps the probability exact. An output equal to the threshold is no event.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

DESIGN_SEEDS, REPORT_SEEDS = range(200), range(1000, 1200)
# A seed's last digit decides its kind.
KINDS = (
    "smooth",
    "plateau",
    "tie",
    "jump",
    "noise",
    "smooth",
    "discrete",
    "correlated",
    "several regions",
    "smooth, many inputs",
)
FEW_INPUTS, MANY_INPUTS = (2, 3, 4, 5, 6, 8, 10, 14, 20), (30, 50, 75, 100)
SHARE_WITH_MANY = 0.15  # of the kinds that are not smooth
PROBABILITIES, BUDGETS = (1e-5, 5e-2), (40, 80)
DISCRETE_LAWS = (stats.bernoulli(0.1), stats.randint(1, 7), stats.poisson(3), stats.binom(10, 0.3))


@dataclass
class Response:
    """A function of a batch of points, and the chance that it is above a level."""

    inputs: list
    function: Callable
    survival: Callable

    def level(self, probability):
        return optimize.brentq(lambda t: self.survival(t) - probability, -1e4, 1e4, xtol=1e-12)


@dataclass
class Study:
    kind: str
    shape: str
    inputs: list
    correlation: np.ndarray | None  # of ranks, under a normal copula
    function: Callable  # without its noise
    noise: float
    threshold: float
    below: bool
    budget: int
    truth: float


def directions(rng, dim, count):
    """Orthonormal columns, in which the inputs' weights fall off at a random rate."""
    weights = rng.permutation(np.arange(1, dim + 1) ** -rng.uniform(0, 2))
    return np.linalg.qr(weights[:, None] * rng.normal(size=(dim, count)))[0]


# Each shape is a function of independent standard normal scores, with its survival function.


def plane(rng, dim):
    along = directions(rng, dim, 1)[:, 0]
    return lambda Z: Z @ along, stats.norm.sf


def power_law(rng, dim):
    along, spread = directions(rng, dim, 1)[:, 0], rng.uniform(0.2, 0.7)
    return lambda Z: np.exp(spread * Z @ along), stats.lognorm(spread).sf


def curved(rng, dim):
    along, across = directions(rng, dim, 2).T
    bend, ripple, frequency = rng.uniform(-0.3, 0.2), rng.uniform(0, 0.6), rng.uniform(1, 2.5)
    grid = np.linspace(-10, 10, 2001)

    def offset(v):
        return bend * v**2 + ripple * np.sin(frequency * v)

    def survival(level):
        return np.trapezoid(stats.norm.pdf(grid) * stats.norm.sf(level - offset(grid)), grid)

    return lambda Z: Z @ along + offset(Z @ across), survival


def sphere(rng, dim):
    """The event lies outside a ball, or inside it."""
    count = rng.integers(2, dim + 1)
    axes, center = directions(rng, dim, count), rng.normal(size=count) * 1.5 / np.sqrt(count)
    law, sign = stats.ncx2(count, center @ center), rng.choice([1, 1, -1])
    scale = sign / law.std()

    def survival(level):
        return (law.sf if sign > 0 else law.cdf)(level / scale)

    return lambda Z: scale * np.square(Z @ axes - center).sum(1), survival


def planes(rng, dim):
    """The highest of several planes, where a gentle one hides behind a steep one."""
    count = min(dim, rng.integers(2, 5))
    axes, slopes = directions(rng, dim, count), rng.uniform(0.5, 2, count)
    offsets = rng.uniform(2.8, 3.2, count)

    def survival(level):
        return -np.expm1(special.log_ndtr(level / slopes + offsets).sum())

    return lambda Z: (slopes * (Z @ axes - offsets)).max(1), survival


def of_scores(shape, rng, dim, pearson):
    """Give a shape inputs in units of their own: log-normal for a power law, or else normal."""
    function, survival = shape(rng, dim)
    sizes, spreads = 10 ** rng.uniform(-2, 3, dim), rng.uniform(0.05, 0.3, dim)
    whitening, is_log = np.linalg.inv(np.linalg.cholesky(pearson)).T, shape is power_law

    def scores(X):
        return (np.log(X / sizes) if is_log else X / sizes - 1) / spreads @ whitening

    inputs = [
        stats.lognorm(spread, scale=size) if is_log else stats.norm(size, size * spread)
        for size, spread in zip(sizes, spreads, strict=True)
    ]
    return Response(inputs, lambda X: function(scores(X)), survival)


def total(shape, rng, dim):
    """The sum of some bounded or skewed inputs, over its spread; the others are idle."""
    count, sizes = rng.integers(2, dim + 1), 10 ** rng.uniform(-2, 3, dim)
    if shape == "uniform sum":
        inputs, law = [stats.uniform(0, size) for size in sizes], stats.irwinhall(count)
    else:
        orders = rng.uniform(1, 5, dim)
        inputs = [stats.gamma(a, scale=size) for a, size in zip(orders, sizes, strict=True)]
        law = stats.gamma(orders[:count].sum())
    std = law.std()
    return Response(
        inputs, lambda X: (X / sizes)[:, :count].sum(1) / std, lambda t: law.sf(t * std)
    )


def with_shifts(response, law, position, shifts, chances):
    """Add a last input, whose value picks one of the shifts of the response."""

    def function(X):
        return response.function(X[:, :-1]) + shifts[position(X[:, -1])]

    def survival(level):
        return chances @ [response.survival(level - shift) for shift in shifts]

    return Response([*response.inputs, law], function, survival)


def with_count(response, rng):
    law = DISCRETE_LAWS[rng.integers(len(DISCRETE_LAWS))]
    counts = np.arange(40)  # beyond which the Poisson law has under 1e-28
    shifts = rng.uniform(0.3, 0.8) * counts / law.std() + rng.normal(0, 0.15, len(counts))
    counts, shifts = (part[: int(min(law.support()[1], 39)) + 1] for part in (counts, shifts))

    def position(x):
        return np.rint(x).astype(int).clip(0, counts[-1])

    return with_shifts(response, law, position, shifts, law.pmf(counts))


def with_step(response, rng):
    """The response jumps where one input passes a value, across the threshold's contour."""
    edge, shifts = rng.uniform(0.5, 0.95), np.array([0, rng.uniform(0.5, 2)])
    chances = np.array([edge, 1 - edge])
    return with_shifts(response, stats.uniform(), lambda x: (x > edge) * 1, shifts, chances)


def spoiled(kind, variant, level, spread):
    """Return a map of the response that passes 0 just where the response passes the level."""
    match kind, variant:
        case "plateau", 0:  # clipped at the threshold
            return lambda r: np.maximum(r - level, 0)
        case "plateau", 1:  # clipped just short of it
            return lambda r: np.maximum(r - level, -0.02 * spread)
        case "plateau", 2:  # saturating just past it
            return lambda r: np.minimum(r - level, 0.05 * spread)
        case "tie", _:  # whole numbers, of which 0 is the last that is no event
            return lambda r: np.ceil((r - level) / (spread * (0.1, 0.4, 1.0)[variant]))
        case "jump", 1:  # a cliff at the threshold
            return lambda r: r - level + spread * np.where(r > level, 3, -0.5)
        case "jump", 2:  # a cliff just before it
            return lambda r: r - level - 2 * spread * (r < level - 0.2 * spread)
    return lambda r: r - level


def generate(seed):
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    share_with_many = {"smooth": 0, "smooth, many inputs": 1}.get(kind, SHARE_WITH_MANY)
    dim = int(rng.choice(MANY_INPUTS if rng.random() < share_with_many else FEW_INPUTS))
    variant = int(rng.integers(3))
    has_step = (kind, variant) == ("jump", 0)
    if has_step or kind == "discrete":  # which add an input
        dim = max(dim - 1, 2)

    pearson, correlation = np.eye(dim), None
    shapes = [plane, power_law, curved, curved, sphere]
    if kind == "correlated":
        neighbours = rng.choice([-1, 1]) * rng.uniform(0.3, 0.85)
        pearson = neighbours ** abs(np.subtract.outer(range(dim), range(dim)))
        correlation = 6 / np.pi * np.arcsin(pearson / 2)
        np.fill_diagonal(correlation, 1)
    elif kind == "several regions":
        shapes = [planes]
    else:
        shapes += ["uniform sum", "gamma sum"]
    shape = shapes[rng.integers(len(shapes))]
    response = of_scores(shape, rng, dim, pearson) if callable(shape) else total(shape, rng, dim)
    if has_step:
        response = with_step(response, rng)
    if kind == "discrete":
        response = with_count(response, rng)

    truth = float(np.exp(rng.uniform(*np.log(PROBABILITIES))))
    spread = (response.level(0.16) - response.level(0.84)) / 2
    margin = spoiled(kind, variant, response.level(truth), spread)
    below, threshold = bool(rng.random() < 0.5), float(rng.choice([0, 1, 20, 250]))
    unit = (-1 if below else 1) * (1 if kind == "tie" else 10 ** rng.uniform(-1, 1.5))
    return Study(
        kind=kind,
        shape=shape.__name__.replace("_", " ") if callable(shape) else shape,
        inputs=response.inputs,
        correlation=correlation,
        function=lambda X: threshold + unit * margin(response.function(np.asarray(X, dtype=float))),
        noise=abs(unit) * spread * (0.02, 0.1, 0.3)[variant] if kind == "noise" else 0.0,
        threshold=threshold,
        below=below,
        budget=int(rng.integers(*BUDGETS, endpoint=True)),
        truth=truth,
    )
