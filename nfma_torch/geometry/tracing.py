"""Let torch.compile and torch.export pass over layers whose steps depend on their input's values.

torch.compile gets a graph break. torch.export gets one opaque operator, which carries a
description of the layer as text, so a saved program runs wherever nfma_torch is imported.
"""

import json
import sys
from collections.abc import Callable, Sequence
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from nfma_torch.geometry.region import Region

Layer = Callable[..., Tensor]
Builder = Callable[..., Layer]  # from a region and plain options

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

_BUILDERS: dict[str, Builder] = {}


def graph_break(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """`torch.compiler.disable`, but only once it is needed: it takes as long to load as torch."""

    @wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Value:
        may_be_compiled = "torch._dynamo" in sys.modules
        chosen = torch.compiler.disable(function) if may_be_compiled else function
        return chosen(*arguments, **options)

    return call


def exportable(build: Builder) -> Builder:
    """Register how a layer is made again. Saved programs hold the builder's name and options."""
    _BUILDERS[build.__name__] = build
    return build


def untraced(
    layer: Layer,
    inputs: Sequence[Tensor],
    shape: Sequence[int],
    build: Builder,
    region: Region,
    **options: object,
) -> Tensor:
    """`layer(*inputs)`, of this `shape`, kept out of a trace; `build(region, **options)` is it."""
    if not torch.compiler.is_compiling():
        return layer(*inputs)
    if torch.compiler.is_dynamo_compiling():
        result: Tensor = torch.compiler.disable(layer)(*inputs)
        return result
    recipe = json.dumps([build.__name__, region.min_spacing_m, options])
    result = _opaque(list(inputs), inputs[0].new_empty(shape), region.boxes_m, recipe)
    return result


def _built(boxes: Tensor, recipe: str) -> Layer:
    return _built_once(tuple(map(tuple, boxes.tolist())), recipe)


@lru_cache(maxsize=16)
def _built_once(boxes: tuple[tuple[float, ...], ...], recipe: str) -> Layer:
    name, spacing, options = json.loads(recipe)
    return _BUILDERS[name](Region(boxes, spacing), **options)


# Written out, since torch 2.6 cannot read it from the annotations.
_SCHEMA = "(Tensor[] inputs, Tensor like, Tensor boxes, str recipe) -> Tensor"


@torch.library.custom_op("nfma_torch::layer", mutates_args=(), schema=_SCHEMA)
def _opaque(inputs: list[Tensor], like: Tensor, boxes: Tensor, recipe: str) -> Tensor:
    return torch.empty_like(like).copy_(_built(boxes, recipe)(*(part.detach() for part in inputs)))


@_opaque.register_fake
def _shape_only(inputs: list[Tensor], like: Tensor, boxes: Tensor, recipe: str) -> Tensor:
    return torch.empty_like(like)


def _remember(ctx: Any, inputs: tuple[list[Tensor], Tensor, Tensor, str], output: Tensor) -> None:
    tensors, _, ctx.boxes, ctx.recipe = inputs
    ctx.save_for_backward(*tensors)


def _backward(ctx: Any, upstream: Tensor) -> tuple[list[Tensor | None], None, None, None]:
    """Run the layer again, this time under autograd."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = [part.clone().requires_grad_() for part in ctx.saved_tensors]
        output = _built(ctx.boxes, ctx.recipe)(*inputs)
    slopes = torch.autograd.grad(
        output, inputs, upstream, create_graph=keep_graph, allow_unused=True
    )
    return list(slopes), None, None, None


_opaque.register_autograd(_backward, setup_context=_remember)
