"""From the evidence to a belief."""

import copy
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchmivor._surrogate.belief import Belief
from torchmivor._surrogate.evidence import Evidence
from torchmivor._surrogate.labels import Failures
from torchmivor._surrogate.output import Output
from torchmivor._surrogate.selection import Notes
from torchmivor.kriging import average_repeats


@cache
def _numpy_threads() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def fit_belief(
    evidence: Evidence,
    kernel: str,
    previous: Notes | None,
    new_rng: Callable[[], np.random.Generator],
) -> tuple[Belief, Notes]:
    """The belief, and the notes from which the next fit starts.

    It depends on its arguments alone, so a study that is loaded from its file goes on as before.
    """
    # Notes of format 1 describe other hyperparameters; the fit then starts afresh.
    notes = copy.deepcopy(previous) if previous and "outputs" in previous else {"outputs": {}}
    # NumPy's idle threads would spin against torch's, and the matrices are small.
    with _numpy_threads().limit(limits=1), torch.no_grad():
        outputs = {
            name: _output(evidence, name, kernel, notes["outputs"].setdefault(name, {}), new_rng())
            for name in evidence.region.outputs
        }
        failures: dict[bytes, Failures] = {}

        def where(failed: Tensor, name: str) -> Failures | None:
            key = failed.numpy().tobytes()
            if key not in failures and failed.any():
                own = notes.setdefault("failures", {}).setdefault(name, {})
                failures[key] = Failures(evidence.data(failed.double()), failed, own)
            return failures.get(key)

        failing = where(evidence.failed, "")
        gaps = {n: where(evidence.failed & evidence.values[n].isnan(), n) for n in outputs}
        processes = {name: gap.process for name, gap in gaps.items() if gap and gap.process}
        return Belief(evidence, outputs, failing, processes), notes


def _output(
    evidence: Evidence, name: str, kernel: str, notes: Notes, rng: np.random.Generator
) -> Output:
    y = evidence.values[name]
    if not y.isfinite().any():
        raise RuntimeError(f"no run that the model can use has given {name!r}; call run first")
    thresholds = [c for c in evidence.region.comparisons if c.threshold and c.outputs == (name,)]
    limits = [c.threshold[1] for c in thresholds if c.threshold]
    reference = float(np.mean(limits)) if limits else float(y[y.isfinite()].median())
    given = ~y.isnan()
    data = evidence.data(y, reference).rows(given)
    if not evidence.noise and (finite := data.y.isfinite()).any():
        y = data.y.clone()
        y[finite] = average_repeats(data.U[finite], y[finite], warn=False)
        data = data.with_outputs(y)
    return Output(data, thresholds, evidence.irregular[given], kernel, notes, rng)
