"""Run the replicates of a study in parallel, and summarize them."""

import os
import warnings
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from .._common.aliases import Label
from .._common.arguments import check_integer
from .._common.docstrings import shared_docs
from .._common.progress import in_parallel
from .._transformers.pipelines import named_models
from ._replicates import KEYS, ORIGIN, DataGenerator, Scorer, SimulationPlan, without_check_warnings
from ._scoring import score_fit

# Models by name, or in a list, where each may be a pair of a name and a model.
_Models = (
    Mapping[Hashable, BaseEstimator | None]
    | Sequence[BaseEstimator | tuple[Hashable, BaseEstimator | None]]
)


@shared_docs
def run_study(
    generator: DataGenerator,
    estimators: _Models | BaseEstimator | None = None,
    n_replicates: int = 100,
    *,
    scorer: Scorer = score_fit,
    random_state: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate many data sets, fit every model to each, and score the fits.

    Parameters
    ----------
    generator : callable
        Takes ``random_state`` and returns `SimulatedData`, such as ``partial(make_ace, w="ii")``.
        With your own ``scorer`` and pipelines, anything with ``X`` and ``y`` will do.
    estimators : dict, list or one model, default=None
        Pipelines, `LagModel`, or regressors to put behind ``data.pipeline``. None takes its
        default.
    n_replicates : int, default=100
        The number of data sets. Each has a seed of its own, so a longer study begins with the
        shorter one.
    scorer : callable, default=score_fit
        Takes the fitted model and the data, and returns a dict of measures for each target.
    random_state : int, default=0
        The seed from which the replicates' seeds are spawned.
    checkpoint : path, default=None
        A folder in which each replicate is saved as it ends. The same call resumes from it;
        one with other data, models, scorer or seed is refused. A replicate that ran out of
        memory is run again.
    {study_parameters}

    Returns
    -------
    DataFrame
        One row for each ``replicate``, ``model`` and ``target``, with ``converged`` and the
        measures. A fit that raised has one row, with the message under ``failure``.

    Examples
    --------
    >>> from functools import partial
    >>> from sklearn_acedlnm.simulation import make_ace, run_study, summarize
    >>> results = run_study(partial(make_ace, 500), n_replicates=3, progress=False)
    >>> int(summarize(results).loc[("model", "w"), "n"])
    3
    """
    n_replicates = check_integer(n_replicates, "n_replicates", 1)
    seed = check_integer(random_state, "random_state", 0)
    if not callable(generator):
        raise ValueError("generator must be a function that takes random_state, such as make_ace.")
    named: Mapping[Label, BaseEstimator | None] = {"model": estimators}
    if isinstance(estimators, Mapping | list | tuple):
        named = named_models(estimators)
    models = {str(name): None if model is None else clone(model) for name, model in named.items()}
    plan = SimulationPlan(generator, models, scorer, seed)
    store, finished = None, {}
    if checkpoint is not None:
        store = plan.open(checkpoint)
        finished = plan.resume(store, n_replicates)
    jobs = [(i,) for i in range(n_replicates) if i not in finished]
    with without_check_warnings():  # held here too, since threads share the warning filters
        for number, records in in_parallel(plan.replicate, jobs, n_jobs, "replicates", progress):
            finished[number] = records
            if store is not None:
                store.save(number, records)

    results = pd.DataFrame([record for i in range(n_replicates) for record in finished[i]])
    results = results.drop(columns=ORIGIN, errors="ignore")
    results = results.reindex(columns=KEYS + [name for name in results if name not in KEYS])
    failures = results["failure"].dropna()
    if len(failures):
        message = f"{len(failures)} of {n_replicates * len(models)} fits failed. {failures.iloc[0]}"
        warnings.warn(message, UserWarning, stacklevel=2)
    return results


def summarize(results: pd.DataFrame) -> pd.DataFrame:
    """Average each measure over the replicates, with its Monte Carlo standard error.

    Parameters
    ----------
    results : DataFrame
        From `run_study`.

    Returns
    -------
    DataFrame
        One row for each model and target: each measure and its ``_mcse``; ``n``, the fits that
        were scored, which include the ``n_unconverged``; and ``n_failed``, those that raised.
        Where the measure is an ``error``, its mean is the bias and ``rmse`` is over replicates.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm.simulation import summarize
    >>> results = pd.DataFrame({"replicate": [0, 1], "model": "m", "target": "w",
    ...                         "converged": True, "failure": None, "rmse": [0.1, 0.3]})
    >>> summarize(results)[["rmse", "rmse_mcse"]].round(3).to_numpy().tolist()
    [[0.2, 0.1]]
    """
    measures, rows = [name for name in results if name not in KEYS], {}
    for model, fits in results.groupby("model", sort=False):
        scored = fits[fits["failure"].isna()]
        targets = list(scored.groupby("target", sort=False))
        if not targets:  # every fit failed, and one row still counts them
            targets = [("none", scored)]
        for target, part in targets:
            row = {}
            for name in measures:
                row[name], row[f"{name}_mcse"] = part[name].mean(), part[name].sem()
            if "error" in measures and part["error"].notna().any():
                row["rmse"] = np.sqrt((part["error"] ** 2).mean())
                # By the delta method, from the standard error of the mean square.
                row["rmse_mcse"] = (part["error"] ** 2).sem() / (2 * row["rmse"])
            row.update(n=len(part), n_unconverged=int((~part["converged"]).sum()))
            rows[model, target] = {**row, "n_failed": len(fits) - len(scored)}
    index = pd.MultiIndex.from_tuples(rows, names=["model", "target"])
    return pd.DataFrame(list(rows.values()), index)
