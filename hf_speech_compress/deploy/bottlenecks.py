"""Bottlenecks in the form that int8 needs. A shortcut's basis is far from even, and would magnify its rounding."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from ..devices import in_fp64
from ..modeling.compact_backbone import CompactBackbone
from ..numerics.low_rank import rounding_basis
from ..numerics.moments import Affine, Moments, with_ridge
from ..pruning.groups import ranks, rows_per_unit, widths, with_ranks
from ..pruning.refit.bottlenecks import reading_map, with_maps, writing_map
from ..pruning.refit.trace import Sublayer

PRIOR_SHARE = 0.1  # of the covariance that the weights alone suggest: the clips may have too few frames


@torch.no_grad()
def fit_for_int8(model: CompactBackbone, clips: Sequence[Tensor]) -> CompactBackbone:
    """The same function without shortcuts. A bottleneck that then saves nothing is multiplied out."""
    config = model.config
    sizes = ranks(model.config)
    moments = _input_moments(model, clips)
    rows = rows_per_unit(config) * widths(config)[:, None]
    sizes[sizes * (rows + config.stream_width) >= rows * config.stream_width] = 0
    maps: dict[nn.Module, Affine] = {}
    for sublayer in Sublayer.all_of(model):
        module = sublayer.module
        readers = list(sublayer.readers.values())
        output = sublayer.output
        if (reading := reading_map(module)) and module.read_proj is not None:
            out_of = reading
            if sizes[sublayer.group, 0]:
                into, out_of = _even_basis(
                    moments[readers[0]], reading, torch.cat([reader.weight for reader in readers])
                )
                maps[module.read_proj] = into.after(reading)
            maps.update({reader: Affine.of(reader).after(out_of) for reader in readers})
        if (writing := writing_map(module)) and module.write_proj is not None and output is not None:
            into = writing
            if sizes[sublayer.group, 1]:
                into, out_of = _even_basis(moments[module.write_proj], Affine.of(output), writing.weight)
                maps[module.write_proj] = writing.after(out_of)
            maps[output] = into.after(Affine.of(output))
    return with_maps(model, maps, **{**with_ranks(config, sizes), "rank_shortcuts": False})


def _input_moments(model: CompactBackbone, clips: Sequence[Tensor]) -> dict[nn.Module, Moments]:
    """Measure each bottleneck's values. The keys are the first linear layer that reads each."""
    moments: dict[nn.Module, Moments] = defaultdict(Moments)
    with ExitStack() as hooks:
        for sublayer in Sublayer.all_of(model):
            reader = next(iter(sublayer.readers.values())) if sublayer.module.read_proj is not None else None
            for linear in filter(None, (reader, sublayer.module.write_proj)):
                hooks.enter_context(
                    linear.register_forward_pre_hook(lambda hooked, inputs: moments[hooked].add(inputs[0]))
                )
        for audio in clips:
            model.encode(audio)
    return moments


def _even_basis(values: Moments, before: Affine, after: Tensor) -> tuple[Affine, Affine]:
    """Compute the projections into and out of the basis that best bears int8.

    `before` makes the bottleneck's `values`, and the weights `after` (m, rank) read them.
    """
    covariance = in_fp64(values.covariance())
    maker = in_fp64(before.weight)
    reader = in_fp64(after)
    fisher = reader.t() @ reader
    prior = maker @ maker.t()
    scale = (covariance * fisher).sum() / ((prior * fisher).sum() + 1e-30)
    covariance = with_ridge(covariance + PRIOR_SHARE * scale * prior, 1e-9)  # so that the basis has an inverse
    basis = rounding_basis(covariance, fisher)
    mean = values.mean()
    into = basis.to(mean)
    out_of = torch.linalg.inv(basis).to(mean)
    return Affine(into, -into @ mean), Affine(out_of, mean)
