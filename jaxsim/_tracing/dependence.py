"""What depends on the arguments of a program. Each reader adds a label of its own to that."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxsim._tracing.replay import apply
from jaxsim._tracing.traversal import Step, interpret, signature

# From a step, its operands, their labels and its outputs, to the label of those outputs.
Rule = Callable[[Step, list[Any], list[Any], list[Any]], Any]


def follow(
    program: Any,
    labels: Sequence[Any],
    rule: Rule = lambda *_: True,
    values: Sequence[Any] | None = None,
    is_whole: Callable[[Step], bool] = lambda _: False,
) -> list[tuple[Any, Any]]:
    """The value and the label of each output, given the labels of the last so many inputs.

    A label of None marks a constant, and ``rule`` sees only the steps that have another. With the
    ``values`` of all the inputs the program is run too. A call that ``is_whole`` is not opened.
    """

    def is_constant(operands: list[tuple[Any, Any]]) -> bool:
        return all(label is None for _, label in operands)

    def visit(step: Step, operands: list[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        arrays, known = [x for x, _ in operands], [label for _, label in operands]
        outputs = [None] * len(step.outputs) if values is None else apply(step, *arrays)
        label = None if is_constant(operands) else rule(step, arrays, known, outputs)
        return [(x, label) for x in outputs]

    def keeps(step: Step, operands: list[tuple[Any, Any]]) -> bool:
        return is_constant(operands) or is_whole(step)

    count = len(signature(program)[0])
    labels = [*[None] * (count - len(labels)), *labels]
    inputs = list(zip([None] * count if values is None else values, labels, strict=True))
    return interpret(program, inputs, visit, lambda x: (x, None), keeps)


def named(*names: str) -> Callable[[Step], bool]:
    """A test for a call of one of these library functions."""
    return lambda step: step.function in names
