"""Exports: one runtime a file, quantisation, and the check that an export must pass."""

import os

# ONNX Runtime reports to an outside host as it starts, before its own switch can be reached.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
