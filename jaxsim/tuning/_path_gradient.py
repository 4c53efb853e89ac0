"""The gradient that moves a flow's draws towards a target.

Each draw is pushed along the gradient of log(target / flow), which vanishes at a perfect fit, and
so does its noise (Roeder, Wu and Duvenaud 2017). The flow's own gradient travels with the draw, so
it needs no inverse (Vaitl and others 2024). The derivatives are written out, because NumPy then
finishes a small fit in less time than XLA takes to compile it.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxsim._runtime.host import namespace, scan
from jaxsim._runtime.vectors import matmul
from jaxsim.distributions._flow import MOST_LOG_SCALE, REACH, Flow, Layer, bend, network


class _Record(NamedTuple):
    """What the way back needs of a layer."""

    change: Array
    slope: Array
    bent: Array
    shifted: Array
    features: Array
    steepness: Array  # of the hinges
    scale: Array
    is_free: Array  # the log scale is within its limit


class Passage(NamedTuple):
    """Standard normal noise after the layers, and before the factor."""

    points: Array
    log_jacobians: Array
    scores: Array  # the gradient of the log density of these points
    layers: Layer
    records: _Record


def _pull_back(layer: Layer, record: _Record, on_shift: Array, on_log_scale: Array) -> Any:
    """From pushes on a network's outputs, to those on its last weights, its units and its input."""
    count = len(record.steepness)
    on_outputs = namespace(on_shift).concatenate([on_shift, on_log_scale * record.is_free])
    on = matmul(layer.outer.T, on_outputs)
    on_units = on[:count] + on[count:-count] * record.features[:count]
    on_units += on[-count:] * record.steepness
    return on_outputs, on_units, matmul(layer.inner.T, on_units) * (abs(record.bent) < REACH)


def pass_through(flow: Flow, noise: Array) -> Passage:
    xp = namespace(noise, *flow)

    def apply(carry: Any, layer: Layer) -> tuple[Any, _Record]:
        y, log_jacobian, score = carry
        change, slope, curve = bend(layer, y)
        y, score = y + layer.pull * change, (score - curve / slope) / slope
        features, steepness, shift, log_scale = network(layer, y)
        scale, is_free = xp.exp(log_scale), abs(log_scale) < MOST_LOG_SCALE
        record = _Record(change, slope, y, y + shift, features, steepness, scale, is_free)
        score = score / scale - _pull_back(layer, record, score, score * record.shifted + 1)[2]
        return (record.shifted * scale, log_jacobian + xp.log(slope * scale), score), record

    layers = flow.layers()
    (y, logs, score), records = scan(xp, apply, (noise, xp.zeros_like(noise), -noise), layers)
    return Passage(y, logs.sum(axis=0), score, layers, records)


def path_gradient(flow: Flow, passage: Passage, pushes: Array) -> tuple[Array, ...]:
    """The gradient of ``sum(pushes * points)`` in each float of the flow.

    For the centre and the factor, it is in a and B of ``centre + factor @ a`` and
    ``factor @ (1 + B)``, which have no units.
    """
    xp, records = namespace(pushes), passage.records

    def back(push: Array, step: tuple[Layer, _Record]) -> tuple[Array, Any]:
        layer, record = step
        scaled = push * record.scale
        on_outputs, on_units, on_input = _pull_back(layer, record, scaled, scaled * record.shifted)
        return (on_bent := scaled + on_input) * record.slope, (on_outputs, on_units, on_bent)

    steps = passage.layers, records
    on_outputs, on_units, on_bent = scan(xp, back, pushes, steps, reverse=True)[1]
    read = xp.minimum(xp.maximum(records.bent, -REACH), REACH)
    inner = matmul(on_units, read.mT), on_units.sum(axis=-1, keepdims=True)
    skews = xp.tanh(flow.skews)
    on_pulls = (on_bent * records.change).sum(axis=-1)
    return (
        pushes.sum(axis=1),
        matmul(pushes, passage.points.T),
        on_pulls * (1 - skews**2) / (1 - skews * passage.layers.tilt[:, 0]) ** 2,
        xp.concatenate(inner, axis=-1),
        matmul(on_outputs, records.features.mT),
    )
