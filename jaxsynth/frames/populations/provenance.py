"""Record everything that the output bytes of a synthesis depend on."""

import hashlib
import platform
from typing import Any

import jax
import numpy as np

from jaxsynth.frames.output.records import Record, run_record
from jaxsynth.frames.populations.study import Study


def synthesis_record(study: Study, members: range, output: dict[str, Any]) -> Record:
    """Build the part of a synthesis's `run.json` that is known before anything is drawn.

    `output` holds the options that decide how the files are written.
    """
    return run_record("synthesize", study.options.as_json() | output, study.inputs) | {
        "machine": _machine(study.options.backend),
        "reading": _reading(study),
        "seed": None if study.options.prepared else int(study.options.seed),
        "member_range": [members.start, members.stop],
    }


def _machine(backend: str) -> dict[str, Any]:
    """Describe what in a machine can change a sum's last digit. The number of devices cannot."""
    extensions = np.show_config("dicts").get("SIMD Extensions", {})
    device = None if backend == "numpy" else jax.local_devices()[0]
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": " ".join(extensions.get("found", ())),
        "platform": jax.default_backend() if device else "cpu",
        "device": device.device_kind if device else "cpu",
    }


def _reading(study: Study) -> str:
    """Hash the inputs as they were interpreted, since a file's name can affect that."""
    design = study.design
    digest = hashlib.sha256(repr([each.names for each in study.sets]).encode())
    arrays = [design.matrix, design.kind, [(x.targets, x.errors) for x in design.levels]]
    for values in jax.tree.leaves(arrays):
        digest.update(np.ascontiguousarray(values).data)
    return digest.hexdigest()
