"""Each trial's likelihood of what lasts, as an unnormalised Gaussian: a site, in expectation propagation's words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..filtering.kalman import Gaussian


class GaussianSite(NamedTuple):
    """`exp(log_scale + shift @ x - x @ precision @ x / 2)`."""

    precision: np.ndarray
    shift: np.ndarray
    log_scale: float

    def __sub__(self, other: "GaussianSite") -> "GaussianSite":
        return GaussianSite(
            self.precision - other.precision, self.shift - other.shift, self.log_scale - other.log_scale
        )


def product(sites: Sequence[GaussianSite]) -> GaussianSite:
    """Summed in sorted order, so that not even rounding depends on the order of the trials."""
    return GaussianSite(*(np.sort(parts, axis=0).sum(axis=0) for parts in zip(*sites, strict=True)))


def informed(prior: Gaussian, site: GaussianSite) -> tuple[Gaussian, float]:
    """The posterior, and the log evidence. The prior may be singular."""
    narrowing = np.eye(len(site.shift)) + prior.covariance @ site.precision
    covariance = np.linalg.solve(narrowing, prior.covariance)
    slope = site.shift - site.precision @ prior.mean
    at_the_mean = site.log_scale + prior.mean @ (site.shift + slope) / 2
    log_evidence = at_the_mean + (slope @ covariance @ slope - np.linalg.slogdet(narrowing)[1]) / 2
    return Gaussian(prior.mean + covariance @ slope, (covariance + covariance.T) / 2), float(log_evidence)


def site_of(
    prior: Gaussian, posterior: Gaussian, log_evidence: float, temperature: float, has: np.ndarray
) -> GaussianSite:
    """What turned this prior into this posterior. Both are over those entries that the trial `has`.

    A posterior with several modes may be wider than its prior; no trial is allowed to take precision away.
    """
    precision, shift = np.zeros((len(has),) * 2), np.zeros(len(has))
    if not has.any():
        return GaussianSite(precision, shift, log_evidence)
    before = np.linalg.inv(prior.covariance)
    ratios, axes = eigh(np.linalg.inv(posterior.covariance), before)
    gained = (before @ axes) * np.maximum(ratios - 1, 0.0) @ (before @ axes).T
    pull = (before + gained) @ posterior.mean - before @ prior.mean
    site = GaussianSite(gained / temperature, pull / temperature, 0.0)
    precision[np.ix_(has, has)], shift[has] = site.precision, site.shift
    return GaussianSite(precision, shift, log_evidence - informed(prior, site)[1])
