"""Tracing a model to ONNX takes ten seconds, so tests that export the very same model share one trace."""

import copy
import hashlib

import onnx_ir
import safetensors.torch
import torch

export = torch.onnx.export
TRACED = {}


def shared_export(module, inputs, **options):
    weights = safetensors.torch.save({name: value.clone() for name, value in module.state_dict().items()})
    config = module.backbone.config.to_dict()
    config.pop("_name_or_path", None)
    key = (hashlib.sha256(weights).digest(), repr(module), repr(sorted(config.items())), repr(options))
    if key not in TRACED:
        TRACED[key] = export(module, inputs, **options).model_proto
    return torch.onnx.ONNXProgram(onnx_ir.from_proto(copy.deepcopy(TRACED[key])), None)
