"""jaxsynth's vines in pyvinecopulib's terms, for the benchmarks and the tests."""

import numpy as np
import pyvinecopulib as pv

from jaxsynth.copulas.vines.families import NAMES


def peer_family(name):
    return getattr(pv.BicopFamily, "indep" if name == "independence" else name)


def controls(**options):
    """Maximum likelihood over jaxsynth's families."""
    return pv.FitControlsVinecop(family_set=[peer_family(name) for name in NAMES], **options)


def peer_structure(structure, order):
    """pyvinecopulib counts from 1, and lists the variables from the last one drawn to the first."""
    kind = pv.CVineStructure if structure == "c" else pv.DVineStructure
    return kind([int(j) + 1 for j in reversed(order)])


def peer_of(model):
    """One fitted vine, with the same pairs."""
    pairs = model.pairs
    fields = map(np.asarray, (pairs.names, pairs.rotation, pairs.parameter, pairs.dof))
    copulas = []
    for name, rotation, parameter, dof in zip(*fields, strict=True):
        values = [parameter, dof][: {"independence": 0, "student": 2}.get(name, 1)]
        parameters = np.reshape(values, (len(values), min(len(values), 1)))
        # Its pairs have the later variable first.
        copulas.append(pv.Bicop(peer_family(name), int(-rotation % 360), parameters))
    d = len(model.order)
    trees = [[copulas.pop(0) for _ in range(d - 1 - t)][::-1] for t in range(model.trees)]
    trees += [[pv.Bicop()] * (d - 1 - t) for t in range(model.trees, d - 1)]
    structure = peer_structure(model.structure, np.asarray(model.order))
    return pv.Vinecop.from_structure(structure=structure, pair_copulas=trees)
