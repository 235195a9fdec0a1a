"""Calls the spec's `outputs`. It fails as a model does, but what it returns is kept whole and not as moments."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from estimation.execution.calls import ModelCaller, failure
from estimation.model.evaluation import Evaluation, Setup
from estimation.model.outputs import Output, packed


class Produced(Evaluation):
    """A success without moments. It is never journalled."""

    outputs: Mapping[str, Output]


class OutputsCaller(ModelCaller):
    def _success(self, setup: Setup, output: Any, seconds: float) -> Evaluation:
        produced = Produced("ok", (), np.zeros(0), seconds=seconds)
        try:
            produced.outputs = packed(output)
        except (TypeError, ValueError) as error:
            return failure("error", str(error), seconds)
        return produced


def outputs_of(evaluation: Evaluation) -> Mapping[str, Output]:
    return evaluation.outputs if isinstance(evaluation, Produced) else {}
