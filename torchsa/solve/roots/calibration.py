"""Choosing the width at which to measure slopes: within the linear range, and above the noise."""

import numpy as np

from torchsa.core.statistics import ratio
from torchsa.solve.roots.approach import Site
from torchsa.solve.roots.jacobian import Cloud, scatter
from torchsa.solve.roots.trial import Stage, Trial

_RATIO = 3.0
_RESOLVED = 0.03
_MOST_TRIES = 8


def calibrate(trial: Trial, site: Site) -> Stage[Site]:
    """Widen the cloud while the response stays linear, or narrow it while that is saturated."""
    pairs = max(site.pairs, min(32, trial.left // 60))
    # Most of the calls are kept for refining the root.
    tries = min(_MOST_TRIES, trial.left // (8 * pairs))
    while tries > 0 and _RESOLVED < site.cloud.jacobian.relative_error < np.inf:
        tries -= 1
        widths = site.widths * (_RATIO if _is_loud(site.cloud, site) else _RATIO**2)
        cloud = yield from scatter(trial, site.centre, widths, pairs)
        if cloud is None or not _stays_linear(cloud, site):
            break
        site = site._replace(widths=widths, cloud=cloud, gains=None, linear=True)
    while tries > 0 and not site.linear and site.cloud.jacobian.relative_error > _RESOLVED:
        if _is_loud(site.cloud, site):
            break
        tries -= 1
        cloud = yield from scatter(trial, site.centre, site.widths / _RATIO, pairs)
        # In the linear range, a third of the width gives a third of the response.
        if cloud is None or _response(cloud, site) < 0.55 * _response(site.cloud, site):
            break
        site = site._replace(widths=site.widths / _RATIO, cloud=cloud)
    return site


def _is_loud(cloud: Cloud, site: Site) -> bool:
    """Whether the response is too far above the noise to be a saturated one."""
    return _response(cloud, site) ** 2 > 3**2 * len(site.centre)


def _response(cloud: Cloud, site: Site) -> float:
    return float(np.sqrt(max(cloud.jacobian.response(site.noise).sum(), 0)))


def _stays_linear(wider: Cloud, site: Site) -> bool:
    """Whether the response grew with the width, and the misfit did not."""
    grew = _response(wider, site) > 2 * _response(site.cloud, site)
    misfit = np.mean(ratio(wider.misfit, site.noise) ** 2)
    return bool(grew and misfit < 2.5 and _is_loud(wider, site))
