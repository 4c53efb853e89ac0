"""``from_density`` in a box: the law, its set-up, and its draws."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim._bounds.evaluation import steps_without_bounds
from jaxsim._bounds.taylor import by_the_book
from jaxsim._results.status import Result, SamplingError, Status
from jaxsim._runtime.arguments import Shape, as_count, is_traced
from jaxsim._runtime.bits import fold_in, lane_indices, random_block
from jaxsim._runtime.failures import nan_unless
from jaxsim._runtime.fusion import unfused
from jaxsim._runtime.host import frozen, host_or_jit, is_on_host, namespace
from jaxsim._runtime.uniforms import uniform
from jaxsim._runtime.vectors import count_below, take
from jaxsim._spaces.constraints import Range
from jaxsim._tracing.jumps import ANY_MOVING_JUMP, refusing
from jaxsim._tracing.staging import Staged, combine
from jaxsim.distributions._base import refuse_batch
from jaxsim.distributions._checksum import Checksummed, checksum_of, trusted, unless_changed
from jaxsim.distributions._targets import Pointwise, as_log_density
from jaxsim.exact._boxes._envelope import Planes
from jaxsim.exact._boxes._faults import status_of_boxes
from jaxsim.exact._boxes._integral import integrate, nodes
from jaxsim.exact._boxes._search import default_capacity, search
from jaxsim.exact._boxes._support import OTHER_METHODS, Layout, as_box, inner_box
from jaxsim.exact._rejection._accept import block_size, gather, refuse_gradient
from jaxsim.targets._checks import check_is_log, check_underflow


class BoxLaw(Pointwise, Result, Checksummed):
    """The distribution that ``from_density`` returns for a box."""

    status: Status
    acceptance_rate: Array
    n_boxes: Array
    _target: Staged  # of a vector
    _low: Array
    _high: Array
    _planes: Planes
    _tickets: tuple[Array, Array]
    # The log of the envelope's mass, in two parts, since a large offset would swallow digits.
    _offset: Array
    _log_upper: Array
    _log_bounds: Array
    _moments: Array
    _layout: Layout = eqx.field(static=True)
    _checksum: Any = eqx.field(default=None, kw_only=True)

    @property
    def certified(self) -> Array:
        """Whether bounds show the envelope above the target. A box that has none is refused."""
        return self.ok

    @property
    def log_normalizer(self) -> Array:
        """The log of the target's integral over the box, within 0.01."""
        return nan_unless(self._offset + self._log_mass, self.ok)

    @property
    def log_normalizer_bounds(self) -> tuple[Array, Array]:
        """``(bottom, top)``, between which it lies for certain."""
        bottom, top = nan_unless(self._log_bounds, self.ok)
        return bottom, top

    @property
    @unless_changed
    def mean(self) -> Any:
        """The mean, within about 0.01 standard deviations."""
        return self._layout.point(nan_unless(self._moments[..., 0, :], self.ok[..., None]))

    @property
    @unless_changed
    def variance(self) -> Any:
        """The variance of each coordinate, within about 1 % unless a faint, far mode makes it."""
        return self._layout.point(nan_unless(self._moments[..., 1, :], self.ok[..., None]))

    @property
    def support(self) -> Any:
        """The box, in the form in which it was given."""
        low, high = self._support()
        return (
            {name: (low[name], high[name]) for name in low} if self._layout.names else (low, high)
        )

    @property
    def boxes(self) -> tuple[Any, Any]:
        """The lower and upper corners of the parts that the box was cut into. Not under ``jit``."""
        low, high = (self._layout.point(x[: int(self.n_boxes)]) for x in self._planes[:2])
        return low, high

    def sample(self, key: Array, shape: int | Shape = ()) -> Any:
        """Exact, independent draws, with ``shape`` in front."""
        draws = super().sample(key, shape)
        return {name: draws[name] for name in self._layout.names} if self._layout.names else draws

    @property
    def batch_shape(self) -> Shape:
        return refuse_batch(self.status)

    @property
    def _point(self) -> Any:
        return self._layout.example(self._low.dtype)

    @property
    def _log_mass(self) -> Array:
        return self._log_upper + jnp.log(self.acceptance_rate)

    def _checked_leaves(self) -> Any:
        return self._target, self._low, self._high, self._offset, self.acceptance_rate

    def _support(self) -> tuple[Any, Any]:
        return self._layout.point(self._low), self._layout.point(self._high)

    def _constraint(self) -> Any:
        return jax.tree.map(Range, *self._support())

    def _is_valid(self) -> Array:
        return self.ok

    def _log_prob_point(self, x: Any) -> Array:
        x = self._layout.vector(x).astype(self._low.dtype)
        # On a side itself, such as a scale of 0, the target need not have a value.
        low, high = inner_box(*frozen((self._low, self._high)))
        is_inside = (self._low <= x) & (x <= self._high)
        inner = jnp.where(is_inside & (low <= x) & (x <= high), x, frozen(jnp.clip(x, low, high)))
        log_prob = (self._target(inner) - self._offset) - self._log_mass
        return nan_unless(jnp.where(is_inside.all(), log_prob, -jnp.inf), ~jnp.isnan(x).any())

    def _sample(self, key: Array, shape: Shape) -> Any:
        target, planes = refuse_gradient((self._target, self._planes), _NO_PATH)
        n, size, dtype = math.prod(shape), len(self._low), self._low.dtype
        block = min(block_size(n, target.width), 4 << n.bit_length())
        ends, chances = self._tickets

        def propose(number: Array, is_violated: Array) -> tuple[Array, Array, Array]:
            own = fold_in(key, number)
            words = unfused(lambda: random_block(fold_in(own, 0), lane_indices((block,))).high)
            tickets = (words >> 2).astype(np.int32)
            places = unfused(lambda: count_below(ends, jnp.minimum(tickets + 1, ends[-1])))
            u = unfused(lambda: uniform(fold_in(own, 1), (size + 1, block), dtype))
            chosen = Planes(*(take(x, places) for x in planes))
            x, log_envelope = unfused(lambda: chosen.draw(u[1:].T))
            excess = jax.vmap(target)(x) - log_envelope
            is_kept = jnp.log(u[0] / take(chances, places)) < excess
            return x, is_kept & (tickets < ends[-1]), is_violated | ~(excess <= 0).all()

        options: Any = {"n": n, "block": block, "width": target.width, "dtype": dtype}
        spent, status = gather(propose, ~self.ok, lambda x: x, max_proposals=None, **options)
        draws = nan_unless(spent.run.samples, status.ok & ~spent.run.carry)
        return self._layout.point(draws.reshape(*shape, size))

    def _check_draws(self, draws: Any) -> None:
        leaf = jax.tree.leaves(draws)[0]
        if is_on_host(leaf) and is_on_host(self.ok) and self.ok and np.isnan(leaf).any():
            raise SamplingError(
                "at a proposal, the target was NaN or above its bound; return -inf where there is "
                "no density, and if the target has large terms that cancel, turn on x64"
            )

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.n_boxes, Array | np.ndarray) or self.n_boxes.ndim:
            return f"BoxLaw(status={self.status})"
        return (
            f"BoxLaw(status={self.status}, log_normalizer={self.log_normalizer:.7g}, "
            f"acceptance_rate={self.acceptance_rate:.2g}, n_boxes={self.n_boxes})"
        )


_NO_PATH = (
    "draws from a box are made by rejection, and cannot be differentiated; differentiate log_prob, "
    "log_normalizer or mean, use js.expectation with gradient='score', or jax.lax.stop_gradient"
)
_MOVING_EDGE = (
    "an edge or jump of the density moves with the parameter being differentiated, and a law in a "
    "box has no derivative in that; keep the box and the target's jumps fixed, or smooth them"
)


def from_density_in_box(target: Any, support: Any, max_boxes: int | None) -> BoxLaw:
    layout, low, high = as_box(support)
    log_density = as_log_density(target, layout.example(low.dtype))
    vector = jax.ShapeDtypeStruct(low.shape, low.dtype)
    if layout.names is not None:
        log_density = combine(lambda f, x: f(layout.point(x)), (log_density,), vector)
    check_is_log(target, log_density, vector, (low, high))
    if unknown := steps_without_bounds(log_density.program):
        raise ValueError(
            f"the target has a step that cannot be bounded ({unknown}), so no envelope could be "
            f"trusted; {OTHER_METHODS}"
        )
    if max_boxes is None:
        max_boxes = default_capacity(log_density)
    capacity = as_count("max_boxes", max_boxes, minimum=1, maximum=2**22)
    log_density = refusing(ANY_MOVING_JUMP, _MOVING_EDGE, log_density, vector)
    low, high = (
        refuse_gradient((low, high), _MOVING_EDGE) if is_traced((low, high)) else (low, high)
    )
    law = _set_up(log_density, low, high, capacity=capacity, layout=layout)
    return trusted(dataclasses.replace(law, _checksum=checksum_of(law))).check()


@host_or_jit("capacity", "layout")
def _set_up(target: Staged, low: Array, high: Array, capacity: int, layout: Layout) -> BoxLaw:
    xp = namespace(low)
    boxes, used = search(by_the_book(frozen(target), low), low, high, capacity)
    offset = boxes.log_upper.max()
    shares = xp.exp(boxes.log_upper - offset)
    integral = integrate(target, boxes.planes, shares)
    status, log_bounds = status_of_boxes(boxes, used, frozen(integral), low, high)
    if xp is np and status.ok:
        check_underflow(target, nodes(boxes.planes, shares, 0)[0], 1)
    return BoxLaw(
        status=status,
        acceptance_rate=integral.acceptance,
        n_boxes=used,
        _target=target,
        _low=low,
        _high=high,
        _planes=boxes.planes,
        _tickets=_tickets(xp.where(status.ok, shares, 1)),
        _offset=offset,
        _log_upper=xp.log(shares.sum()),
        _log_bounds=log_bounds,
        _moments=xp.stack([integral.mean, integral.variance]),
        _layout=layout,
    )


def _tickets(shares: Array) -> tuple[Array, Array]:
    """Where the tickets of each box end, of 2^30, and the chance that undoes their rounding up."""
    xp = namespace(shares)
    ideal = shares * (0.999 * (2**30 - len(shares)) / shares.sum())
    counts = xp.ceil(ideal)
    return counts.astype(np.int32).cumsum(dtype=np.int32), ideal / xp.maximum(counts, 1)
