"""Whether random entity effects go with the inputs (Mundlak, 1978)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from sfmastats.inference.checks.covariates import unexplained
from sfmastats.inference.checks.outcome import Outcome, Untestable, cure_code
from sfmastats.inference.checks.subject import Subject
from sfmastats.inference.uncertainty.clusters import clustered_products, count_clusters
from sfmastats.likelihood.assemble import scores, totals
from sfmastats.likelihood.law import FRONTIER
from sfmastats.typing import Array


def check_effects(subject: Subject) -> Outcome:
    """Score the entities' means of the inputs as further terms, with a sandwich."""
    specification, null = subject.specification, subject.null
    if specification.settings.effects != "random":
        raise Untestable("the model has no random entity effects")
    if null.is_wall:
        raise Untestable("the fit has no noise, so the usual theory fails")
    sample, means = null.problem.sample, _entity_means(subject)
    size, df = sample.x.shape[1], means.shape[1]
    wider = replace(
        sample, designs={**sample.designs, FRONTIER: np.c_[sample.x, means]}
    )
    theta, added = np.insert(null.theta, size, np.zeros(df)), np.arange(size, size + df)
    information = -totals(wider, theta).hessian
    across = np.delete(information[added], added, axis=1)
    found = scores(wider, theta)
    through = np.linalg.lstsq(-null.problem(null.theta).hessian, across.T, rcond=None)[
        0
    ]
    efficient = found[:, added] - np.delete(found, added, axis=1) @ through
    counts, clusters = sample.counts, subject.clusters
    total = counts @ efficient
    centred = (efficient - total / counts.sum()).T
    spread, count = (centred * counts) @ centred.T, counts.sum()
    if clusters is not None:
        spread, count = (
            clustered_products(centred * counts, counts, clusters, None),
            count_clusters(clusters, counts),
        )
    if count < df + 3:
        raise Untestable("there are too few entities")
    statistic = float(total @ np.linalg.lstsq(spread, total, rcond=None)[0])
    pvalue = special.fdtrc(df, count - df, statistic * (count - df) / (df * count))
    changes: dict[str, Any] = {"effects": "fixed"}
    if specification.settings.persistent:
        changes["persistent"] = False
    fixed = subject.peak(changes)
    return Outcome(
        statistic,
        float(pvalue),
        "The entities' effects go with the inputs, which biases the slopes.",
        "The entities' effects show no link with the inputs.",
        cure_code("", subject.estimates.settings, changes, reml=None)
        if fixed
        else "Add each entity's means of the inputs to the formula.",
        changes if fixed else {},
        statistic - 2 * df,
        subject.shift(null.resid - fixed.resid) if fixed else np.nan,
    )


def _entity_means(subject: Subject) -> Array:
    """Return a basis for what the inputs' means add to the frontier's columns."""
    sample = subject.null.problem.sample
    values = [each.values for each in subject.covariates if each.is_number]
    if values:
        inputs = np.column_stack(values)
        inputs = (inputs - inputs.mean(axis=0)) / inputs.std(axis=0)
        means = sample.for_rows(sample.total(inputs) / sample.structure.sizes[:, None])
        basis, sizes, _ = np.linalg.svd(
            unexplained(means, sample.x, subject.weights), False
        )
        if (is_new := sizes > 1e-6 * np.sqrt(len(means))).any():
            return basis[:, is_new] * np.sqrt(len(means))
    raise Untestable("no input varies both within and between the entities")
