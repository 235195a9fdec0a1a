"""What a spec says of its covariance beyond the matrix: its degrees of freedom, and an earlier stage's part."""

from contextlib import suppress
from dataclasses import replace
from math import isclose
from typing import NamedTuple

import numpy as np

from estimation.arrays import Array
from estimation.errors import InputError
from estimation.problem.covariance import checked_semidefinite, spectrum
from estimation.problem.table_inputs import spec_matrix
from estimation.problem.targets import Targets
from estimation.spec.document import Document
from estimation.spec.keys import Spec

DOF = "covariance_dof"  # also its name among the `attrs` of the DataFrame that moments_from_data returns
SAME_ERROR = 0.2  # an earlier target's error in the joint matrix may differ by this share from that stage's own


class EarlierTarget(NamedTuple):
    value: float
    se: float  # NaN if it has none


class Joint(NamedTuple):
    """The covariance of a stage's targets, which come first, and of earlier stages' targets from the same data."""

    names: tuple[str, ...]
    matrix: Array
    earlier: tuple[str, ...]  # those of the names that are an earlier stage's targets. A moment may be both's


def spec_dof(document: Document, spec: Spec, covariance: Array | None) -> float | None:
    if (dof := spec.covariance_dof) is None:
        return getattr(spec.covariance, "attrs", {}).get(DOF)
    if covariance is not None and dof < len(covariance) and dof < (rank := spectrum(covariance).rank):
        raise InputError(
            f"{document.place(DOF)}: {DOF} is {dof:g}, but a covariance of rank {rank} has at least {rank} degrees of "
            "freedom. Give the number of observations, clusters or bootstrap draws behind it, less one."
        )
    return dof


def spec_joint(
    document: Document, spec: Spec, targets: Targets, covariance: Array | None, stages: list[dict[str, EarlierTarget]]
) -> Joint | None:
    """An earlier stage's targets join the `covariance` if the spec's matrix has rows for them all.

    One of them that this stage has too, with the same value, is one and the same.
    """
    if covariance is None:
        return None
    own = dict(zip(targets.names, targets.values.tolist(), strict=True))
    joint = Joint(targets.names, covariance, ())
    for stage in stages:
        shared = [name for name, each in stage.items() if name in own and isclose(own[name], each.value)]
        if not (others := [name for name in stage if name not in joint.names]):
            joint = joint._replace(earlier=(*joint.earlier, *shared))
            continue
        names, matrix = (*joint.names, *others), None
        with suppress(InputError):
            matrix = spec_matrix(replace(document, notes=[], files=[]), ("covariance",), spec.covariance, names)
        if matrix is None:
            continue
        with document.at("covariance"):
            matrix = checked_semidefinite(matrix, names, "the covariance, with the earlier stage's targets,")
        given, stated = np.sqrt(np.diag(matrix))[-len(others) :], np.array([stage[name].se for name in others])
        if (differs := np.abs(given - stated) > SAME_ERROR * stated).any():
            document.notes.append(
                f"The covariance has a row for the earlier stage's '{others[differs.argmax()]}', but with another "
                "standard error than that stage gave it. So its rows for that stage's targets are not used."
            )
        else:
            matrix[: len(own), : len(own)] = covariance
            joint = Joint(names, matrix, (*joint.earlier, *shared, *others))
    return joint._replace(earlier=tuple(dict.fromkeys(joint.earlier))) if joint.earlier else None
