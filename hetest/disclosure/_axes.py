"""Gate the curves and the pictures of rules."""

from dataclasses import replace

import numpy as np

from .._core import coarse, round_inward
from ..inference import Curve, RulePicture
from ._people import People, pooled_bins


def _regrid(grid: np.ndarray) -> np.ndarray:
    """Two exact quantiles near one end give the last value itself, so ends are round numbers."""
    return np.linspace(*round_inward(grid[0], grid[-1]), len(grid))


def disclosed_picture(picture: RulePicture) -> RulePicture:
    axes, surface, profiles = list(picture.axes), picture.surface, list(picture.profiles)
    for at, axis in enumerate(axes):
        gaps, old = np.split(axis.values, [int(axis.has_gaps)])
        if not axis.levels and len(old) > 2:
            axes[at] = replace(axis, values=np.r_[gaps, _regrid(old)])
            places = np.interp(_regrid(old), old, np.arange(len(old)))
            nearest = np.r_[: len(gaps), len(gaps) + places.round().astype(int)]
            if surface is None:
                profiles[at] = profiles[at][nearest]
            else:
                surface = surface.take(nearest, axis=at)
    return replace(picture, axes=tuple(axes), surface=surface, profiles=tuple(profiles))


def disclosed_spline(curve: Curve, fewest_rows: float) -> Curve:
    grid = _regrid(curve.grid)
    effect, errors, freedom = (
        np.interp(grid, curve.grid, x) for x in (curve.effect, curve.standard_error, curve.freedom)
    )
    counts = None if curve.counts is None else pooled_bins(curve.counts, fewest_rows)
    return Curve(curve.modifier, False, grid, effect, errors, freedom, curve.largest_z, counts)


def disclosed_levels(curve: Curve, people: People) -> Curve:
    """A hidden level's sum is the total less the others', unless theirs are rounded."""
    is_small = people.has_a_small_arm | (people.lacks_outcomes & ~np.isnan(curve.effect))
    effect, errors, freedom = np.where(
        is_small, np.nan, [curve.effect, curve.standard_error, curve.freedom]
    )
    if np.isnan(effect).any():
        effect, errors = coarse(effect, errors), coarse(errors, errors / 16)
    counts = None if curve.counts is None else np.where(is_small, np.nan, curve.counts)
    # A number that few people have is itself their value.
    kept = ~people.is_rare | bool(curve.modifier.levels)
    grid, effect, errors, freedom = (x[kept] for x in (curve.grid, effect, errors, freedom))
    counts = None if counts is None else counts[kept]
    return Curve(curve.modifier, True, grid, effect, errors, freedom, curve.largest_z, counts)
