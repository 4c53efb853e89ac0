"""Steps for the bounds to be tested on. Each takes its array module, JAX's or NumPy's."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special


def _module(arrays, special):
    return types.SimpleNamespace(**{**vars(special), **vars(arrays)}, special=special)


JAX, NUMPY = _module(jnp, jax.scipy.special), _module(np, scipy.special)
KNOTS = np.float32([-3, -1, -0.5, 0.25, 2, 7])
VALUES = np.float32([1, -2, 5, 0, 0.125, 3])

_ELEMENTARY = (
    "exp exp2 expm1 log log2 log10 log1p sqrt cbrt sin cos tan sinh cosh tanh arcsin arccos "
    "arctan arcsinh arccosh arctanh abs negative square reciprocal floor ceil round trunc sign"
)
_SPECIAL = "expit logit erf erfc erfinv ndtr log_ndtr gammaln digamma i0e"

UNARY = {
    **{name: lambda xp, x, name=name: getattr(xp, name)(x) for name in _ELEMENTARY.split()},
    **{name: lambda xp, x, name=name: getattr(xp.special, name)(x) for name in _SPECIAL.split()},
    **{f"power {y}": lambda xp, x, y=y: x**y for y in (0, 3, 4, 21, -1, -2, 2.0, 3.0, 0.5, -2.7)},
    "exponent": lambda xp, x: 1.5**x,
    "times itself": lambda xp, x: x * x,
    "clip": lambda xp, x: xp.clip(x, -1, 2),
    "interp": lambda xp, x: xp.interp(x, KNOTS, VALUES),
    "interp with ends": lambda xp, x: xp.interp(x, KNOTS, VALUES, left=-9.0, right=20.0),
    "searchsorted": lambda xp, x: xp.searchsorted(KNOTS, x) * 1.0,
    "index": lambda xp, x: xp.asarray(VALUES)[xp.searchsorted(KNOTS[1:], x)],
    "integers": lambda xp, x: (
        (xp.floor(xp.clip(xp.nan_to_num(x), -99, 99)).astype(int) ** 2 // 3 % 7) * 1.0
    ),
    "is NaN": lambda xp, x: xp.where(xp.isnan(x), 5.0, x),
    "is finite": lambda xp, x: xp.where(xp.isfinite(x), x, -5.0),
    "sum": lambda xp, x: ((x - VALUES) ** 2).sum(),
    "product": lambda xp, x: (x - VALUES).prod(),
    "extremes": lambda xp, x: (x * VALUES).max() + (x + KNOTS).min(),
    "argmax": lambda xp, x: (x * VALUES + KNOTS).argmax() + 8.0 * (x * KNOTS).argmin(),
    "select": lambda xp, x: xp.select([x < -1, x < 2], [-x, x * x], 3.0),
    "cumsum": lambda xp, x: xp.cumsum(x * VALUES)[::-1][1],
    "dot": lambda xp, x: (x + KNOTS) @ (np.outer(VALUES, KNOTS) @ (x * VALUES)),
    "logsumexp": lambda xp, x: xp.special.logsumexp(x * VALUES),
    "weighted logsumexp": lambda xp, x: xp.special.logsumexp(x * VALUES, b=abs(KNOTS)),
    "log_softmax": lambda xp, x: xp.special.log_softmax(x * VALUES)[2],
    "any": lambda xp, x: (x > KNOTS).any() * 1.0 + (x < VALUES).all(),
    "polyval": lambda xp, x: xp.polyval(VALUES, x),
}

BINARY = {
    **{
        name: lambda xp, x, y, name=name: getattr(xp, name)(x, y)
        for name in [
            "add",
            "subtract",
            "multiply",
            "divide",
            "power",
            "maximum",
            "minimum",
            "arctan2",
            "hypot",
        ]
    },
    "logaddexp": lambda xp, x, y: xp.logaddexp(x, y),
    "remainder": lambda xp, x, y: xp.fmod(x, y),
    "xlogy": lambda xp, x, y: xp.special.xlogy(x, y),
    "where": lambda xp, x, y: xp.where(x > y, x, -y),
    "logic": lambda xp, x, y: xp.where((x <= 1) & ~(y < 0) | (x == y) ^ (y >= 2), x, y),
}


def mapped(rng, step, count):
    """A weighted sum of the step over a 2 x 2 table, along whose axes each operand may run."""
    shifts, weights = np.float32(rng.normal(size=(2, 2, 2)))
    axes = [[(0, None), (None, 0), (0, 0), (1, 0)][i] for i in rng.permutation(4)[:count]]
    if any(all(own[level] is None for own in axes) for level in (0, 1)):
        axes[0] = (1, 0)

    def formula(xp, *operands):
        arrays = [
            x + (shifts[0] if None in own else shifts)
            for x, own in zip(operands, axes, strict=True)
        ]
        function = lambda *x: step(xp, *x)  # noqa: E731
        for level in (1, 0):
            function = (jax.vmap if xp is JAX else _loop)(function, [own[level] for own in axes])
        return (function(*arrays) * weights).sum()

    return formula


def _loop(function, axes):
    def take(x, axis, i):
        return x if axis is None else np.take(x, i, axis)

    return lambda *x: np.array([function(*map(take, x, axes, [i] * len(x))) for i in (0, 1)])


def random_formula(rng, depth, maps=False):
    """A function of ``xp`` and a vector of two, and its description. It may use ``vmap``."""
    if depth == 0:
        i, scale, shift = rng.integers(2), np.float32(rng.normal()), np.float32(rng.normal())
        return (lambda xp, x: x[i] * scale + shift), f"x[{i}] * {scale} + {shift}"
    table, count = (UNARY, 1) if rng.random() < 0.6 else (BINARY, 2)
    name = rng.choice(list(table))
    parts, names = zip(*(random_formula(rng, depth - 1, maps) for _ in range(count)), strict=True)
    step = mapped(rng, table[name], count) if maps else table[name]
    return (lambda xp, x: step(xp, *(f(xp, x) for f in parts))), f"{name}{names}"
