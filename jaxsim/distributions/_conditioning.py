"""A ``Joint`` given the values of some of its variables."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsim._numerics.special.normal import LOG_SQRT_2PI
from jaxsim._runtime.arguments import Shape, is_traced, require
from jaxsim._runtime.failures import nan_unless
from jaxsim._tracing.pruning import pruned
from jaxsim._tracing.staging import Staged, trace
from jaxsim.distributions._base import Distribution
from jaxsim.distributions._elliptical import MultivariateNormal
from jaxsim.distributions._model import Model, Variable, as_model
from jaxsim.distributions._observed import (
    Observed,
    check_shape,
    gap_in_parent,
    in_rows,
    read_data,
    warn_if_all_missing,
)
from jaxsim.distributions._pointwise import laws_in


def condition(joint: Any, given: dict[str, Any]) -> Model:
    """Each unobserved variable keeps its law given those before it, which makes the prior."""
    names = list(joint._names)
    if not given:
        raise TypeError(f"condition needs data by name, as in condition({names[-1]}=data)")
    for name in given:
        require(name in names, f"condition: the model has no {name!r}; its variables are {names}")
    require(
        len(given) < len(names), "condition: every variable is observed; for that, use log_prob"
    )
    data = {name: _read(joint, name, given[name]) for name in names if name in given}
    fixed = {name: x.values for name, x in data.items() if _children(joint, name)}
    prior = joint._without(data, fixed)

    def terms(point: dict[str, Any]) -> dict[str, Array]:
        found = {name: _terms(joint._law(name, point | fixed), x) for name, x in data.items()}
        # Traced data may have a gap whose stand-in a child has taken for a value.
        return found | {name: nan_unless(found[name], ~data[name].is_left_out) for name in fixed}

    variables = []
    for name, own in data.items():
        laws = list(laws_in(_family(joint, name)))
        is_plain = isinstance(laws[0], MultivariateNormal) or (
            bool(laws[0]._domains) and not laws[0].event_shape
        )
        support = joint._implied(name, prior._point, fixed)
        variables.append(Variable(own, support, is_plain, any(x._is_opaque for x in laws)))
    shapes = {name: x.is_left_out.shape for name, x in data.items()}
    simulate = Partial(functools.partial(_simulate, shapes), joint)
    staged = pruned(trace("the model", terms, prior._point), keeps_arguments=True)[0]
    return as_model(prior, staged, variables, simulate)


def _children(joint: Any, name: str) -> list[str]:
    return [x for x, parents in zip(joint._names, joint._parents, strict=True) if name in parents]


def _family(joint: Any, name: str) -> Distribution:
    """The law of a variable, whose parameters may be only shapes."""
    node = joint._nodes[joint._names.index(name)]
    return node.output if isinstance(node, Staged) else node


def _read(joint: Any, name: str, data: Any) -> Observed:
    like, family = joint._point[name], _family(joint, name)
    if not isinstance(like, jax.ShapeDtypeStruct):
        raise TypeError(f"condition: {name} is no single array; make each part a variable")
    event_shape, children = family.event_shape, _children(joint, name)
    values, is_missing = read_data(name, data)
    check_shape(name, values.shape, like.shape[: like.ndim - len(event_shape)], event_shape)
    if children:
        require(
            values.shape == like.shape,
            f"the data of {name} have shape {values.shape}, but {children[0]} depends on it and "
            f"was made for shape {like.shape}; give the law of {name} a parameter for each row",
        )
    warn_if_all_missing(name, is_missing, len(event_shape))
    observed = Observed.of(name, values, is_missing, like, len(event_shape))
    if is_traced(is_missing):
        return observed
    if children and is_missing.any():
        raise gap_in_parent(name, is_missing, children[0])
    if observed.is_partial.any() and type(family) is not MultivariateNormal:
        raise ValueError(
            f"a part of {name} is missing{in_rows(observed.is_partial)}, and a {family._name} has "
            "no law for the rest; mark the whole observation as missing"
        )
    return observed


def _terms(law: Distribution, data: Observed) -> Array:
    if is_traced(data.is_missing) or not data.is_partial.any():
        return data.terms(law.log_prob)
    # With a standard normal in the place of each missing entry, the rest have their marginal law.
    assert isinstance(law, MultivariateNormal)
    is_missing, size = data.is_missing, data.values.shape[-1]
    is_cut = is_missing[..., None] | is_missing[..., None, :]
    cov = jnp.where(is_cut, np.eye(size, dtype=data.values.dtype), law.cov)
    padded = MultivariateNormal(jnp.where(is_missing, data.values, law.loc), cov)
    constant = (LOG_SQRT_2PI * is_missing.sum(axis=-1)).astype(data.values.dtype)
    return jnp.where(data.is_left_out, 0, padded.log_prob(data.values) + constant)


def _simulate(shapes: dict[str, Shape], joint: Any, key: Array, point: Any) -> dict[str, Array]:
    values = dict(point)
    for own, name in zip(joint._keys(key), joint._names, strict=True):
        if name in shapes:
            values[name] = _sample_to(own, joint._law(name, values), shapes[name])
    return {name: values[name] for name in shapes}


def _sample_to(key: Array, law: Distribution, shape: Shape) -> Array:
    """Independent draws from a batch that is broadcast to this shape."""
    batch = (1,) * (len(shape) - len(law.batch_shape)) + law.batch_shape
    axes = [i for i, size in enumerate(batch) if size == 1]
    repeats = tuple(shape[i] for i in axes)
    draws = law.sample(key, repeats)
    draws = draws.reshape(*repeats, *(size for size in batch if size != 1), *law.event_shape)
    return jnp.moveaxis(draws, tuple(range(len(axes))), axes)
