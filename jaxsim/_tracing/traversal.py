"""The one walk over a traced program. Each reader brings a rule for a step, and its own values."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend import core

T = TypeVar("T")

# The steps that keep the size of each element.
COPIES = {"broadcast_in_dim", "convert_element_type", "copy", "neg", "reshape", "squeeze"}
_CALLS = {
    "jit",
    "pjit",
    "closed_call",
    "checkpoint",
    "remat",
    "remat2",
    "custom_jvp_call",
    "custom_vjp_call",
    "custom_vmap_call",
}
# These change only how an array lies on a mesh, so the walk passes over them.
_CASTS = {"hide_variation", "pvary", "reshard", "sharding_constraint"}
_COLLECTIVES = ("all_", "pmax", "pmin", "ppermute", "psum", "reduce_scatter")
_LIBRARIES = tuple(f"{x}{os.sep}" for x in (Path(jax.__file__).parent, Path(__file__).parents[1]))
_OUR_CORE = tuple(str(Path(__file__).parents[1] / x) for x in ("_numerics", "_runtime"))
# Library code whose rules pass the work on to a function that they were given.
_WRAPPERS_OF_RULES = ("custom_derivatives.py", "solves.py", "pickling.py", "replay.py")


class Step(NamedTuple):
    """One equation of a program."""

    equation: Any
    owner: Any

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        """Less any sharding of the result, which holds only on the mesh it was traced under."""
        params = self.equation.params
        return params | {name: None for name in ("sharding", "out_sharding") if params.get(name)}

    @property
    def is_collective(self) -> bool:
        """Whether the step passes data between the devices of a ``shard_map``."""
        return self.name.startswith(_COLLECTIVES)

    @property
    def has_effects(self) -> bool:
        return bool(self.equation.effects)

    @property
    def scope(self) -> str:
        """The names of the ``jax.named_scope`` blocks around the step."""
        return str(self.equation.source_info.name_stack)

    @property
    def inputs(self) -> list[Any]:
        """The shape and dtype of each operand."""
        return [atom.aval for atom in self.equation.invars]

    @property
    def outputs(self) -> list[Any]:
        return [var.aval for var in self.equation.outvars]

    @property
    def is_on_itself(self) -> bool:
        """Whether both operands are one variable, as in ``x != x``."""
        atoms = self.equation.invars
        return len(atoms) == 2 and atoms[0] is atoms[1]

    @property
    def programs(self) -> list[Any]:
        """The programs among the parameters: what a call runs, the branches, the body of a loop."""
        groups = (x if isinstance(x, tuple) else (x,) for x in self.params.values())
        return [x for group in groups for x in group if is_program(x)]

    @property
    def callee(self) -> Any:
        """The program that this step merely calls on its operands, or None."""
        return self.programs[0] if self.name in _CALLS else None

    @property
    def expanded(self) -> Any:
        """The callee, or the program of an operation that JAX expands only when it compiles."""
        if self.name != "call_hi_primitive":
            return self.callee
        return jax.jit(self.evaluate).trace(*self.inputs).lojax.jaxpr  # type: ignore[attr-defined]

    @property
    def function(self) -> str | None:
        """The name of the callee, if JAX or jaxsim wrote it. A user's may have any name."""
        if self.callee is None:
            return None
        origin = _open(self.callee).debug_info
        return origin.func_name if is_library(origin.func_filename) else None

    @property
    def has_rule(self) -> bool:
        """Whether the derivative is given by a function, and not by that of the callee."""
        return self.name in ("custom_jvp_call", "custom_vjp_call")

    @property
    def has_library_rule(self) -> bool:
        """Whether JAX or jaxsim wrote both callee and rule, so that the first fixes the second."""
        rule = self.params.get("jvp_jaxpr_fun") or self.params["bwd"]
        callee, file = (str(x.debug_info.func_filename) for x in (_open(self.callee), rule))
        if callee.startswith(_OUR_CORE):
            return True
        return is_library(file) and file == callee and not file.endswith(_WRAPPERS_OF_RULES)

    def trace_rule(self, moves: Sequence[bool] | None = None) -> Any:
        """The program from the operands and the changes on one side, to those on the other.

        In forward mode, ``moves`` can say which operands have a change. By default all floats do.
        """
        n_fixed, is_forward = self.params.get("num_consts", 0), self.name != "custom_vjp_call"
        given = [i for i, x in enumerate(self.inputs) if (moves[i] if moves else floats([x]))]
        free = [i for i in given if i >= n_fixed]

        def rule(operands: list[Any], changes: list[Any]) -> Any:
            def function(*values: Any) -> list[Any]:
                moved = dict(zip(free, values, strict=True))
                return floats(self.evaluate(*(moved.get(i, x) for i, x in enumerate(operands))))

            start = [operands[i] for i in free]
            if is_forward:
                return jax.jvp(function, start, changes[len(given) - len(free) :])[1]
            fixed = floats(operands[:n_fixed])
            return *(0 * x for x in fixed), *jax.vjp(function, *start)[1](changes)

        changes = [self.inputs[i] for i in given] if is_forward else floats(self.outputs)
        with self.equation.ctx.manager:
            return jax.make_jaxpr(rule)(self.inputs, changes)

    def evaluate(self, *operands: Any) -> list[Any]:
        """The step on the types it was traced with. Readers call ``replay.apply``."""
        inputs = [core.Var(aval) for aval in self.inputs]
        equation = self.equation.replace(invars=inputs)
        program = self.owner.replace(
            constvars=[], invars=inputs, outvars=equation.outvars, eqns=[equation]
        )
        return jax.core.eval_jaxpr(program, [], *operands)


def is_library(file: Any) -> bool:
    """Whether this is a source file of JAX or of jaxsim."""
    return str(file).startswith(_LIBRARIES)


def floats(values: Sequence[Any]) -> list[Any]:
    return [x for x in values if jax.dtypes.issubdtype(x.dtype, np.inexact)]


def merged(values: Sequence[Any], new: Sequence[Any], otherwise: Callable[[Any], Any]) -> list[Any]:
    """The values, with each float replaced by the next of ``new``."""
    remaining = iter(new)
    return [next(remaining) if floats([x]) else otherwise(x) for x in values]


def is_program(item: Any) -> bool:
    return isinstance(item, core.Jaxpr | core.ClosedJaxpr)


def _open(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def signature(program: Any) -> tuple[list[Any], list[Any]]:
    """The shapes and dtypes of the inputs, and of the outputs."""
    jaxpr = _open(program)
    return [var.aval for var in jaxpr.invars], [atom.aval for atom in jaxpr.outvars]


def interpret(
    program: Any,
    inputs: Sequence[T],
    rule: Callable[[Step, list[T]], Sequence[T]],
    constant: Callable[[Any], T],
) -> list[T]:
    """The outputs, where ``rule`` does each step and ``constant`` converts the program's own."""
    jaxpr = _open(program)
    known = dict(zip(jaxpr.constvars, map(constant, getattr(program, "consts", ())), strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> T:
        aval = atom.aval
        if isinstance(atom, core.Literal):
            return constant(np.asarray(atom.val, aval.dtype))
        return known[atom]

    for equation in jaxpr.eqns:
        step, operands = Step(equation, jaxpr), [read(atom) for atom in equation.invars]
        outputs = operands if step.name in _CASTS else rule(step, operands)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def steps(program: Any, is_deep: bool = True) -> Iterator[Step]:
    """Every step; if ``is_deep``, those inside calls, branches and loops too."""
    jaxpr = _open(program)
    for equation in jaxpr.eqns:
        yield (step := Step(equation, jaxpr))
        for inner in step.programs if is_deep else ():
            yield from steps(inner)
