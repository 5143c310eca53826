"""The lowest levels of a complex potential, whose states decay along the real axis."""

import dataclasses

import numpy as np

from lsfjax._adapt.advice import advice
from lsfjax._adapt.criterion import Criterion, Found, Request
from lsfjax._assemble import refuse_unless_symmetric
from lsfjax._axes.elements.polynomials import DEGREE
from lsfjax._base import checks
from lsfjax._base.arrays import eps
from lsfjax._eigen import MOST_DENSE
from lsfjax._mesh import Grid, Solution
from lsfjax._mesh.complex_levels import examined, in_order_of_real_parts
from lsfjax._survey.complex_survey import ComplexSurvey
from lsfjax._survey.complex_wkb import ComplexWKB

from . import refine
from .contour import grid_for
from .rectangle import rough_levels

_MOST_ELEMENTS = 1200
_OF_WALLS = "The state decays too slowly for the largest box: the level all but touches the continuum. Loosen rtol."


def find(request: Request) -> Found:
    criterion, levels = request.criterion, request.levels
    refuse_unless_symmetric(criterion.operator, "A complex potential")
    max_N = DEGREE * _MOST_ELEMENTS if request.max_N is None else checks.integer("max_N", request.max_N, 2)
    survey = ComplexSurvey(criterion.operator, criterion.differentiated, request.hint)
    energies, are_sure = rough_levels(survey, levels)
    if isinstance(levels, range):
        solved = levels
    else:
        solved = range(max(int(np.sum(energies.real <= levels.high + eps() ** 0.5 * np.abs(energies))), 1))
    if not are_sure:
        max_N = min(max_N, MOST_DENSE // max(criterion.operator.channels, 1) - DEGREE)
    criterion = dataclasses.replace(criterion, levels=solved, max_N=max_N)
    solution = _solved(survey, criterion, energies, are_sure)
    wanted = levels if isinstance(levels, range) else levels.inside(solution, solved)
    return request.found(solution, wanted, advice(criterion, solution, _OF_WALLS))


def _solved(survey: ComplexSurvey, criterion: Criterion, energies: np.ndarray, are_sure: bool) -> Solution:
    """Where the rough levels are not sure, all eigenvalues are computed on each mesh."""
    operator, count = survey.operator, criterion.levels.stop
    threshold = (
        survey.thresholds[survey.thresholds.real.argmin()] if len(survey.thresholds) else survey.U[survey.core, 0][0]
    )
    wkb = ComplexWKB(survey, energies[:count] if len(energies) else np.array([threshold - 1.0 + 0j]))
    resolution = refine.resolution_for(criterion)
    if len(survey.thresholds):  # the continuum below the highest level must show as what it is
        resolution = resolution._replace(
            wavenumber=np.sqrt(max((wkb.energies.real - threshold.real).max(), 0.0) / survey.K[-1])
        )
    elif not are_sure:  # a condition number magnifies what is left at the walls
        resolution = resolution._replace(efolds=resolution.efolds - np.log(eps()) / 2, radians=0.8 * resolution.radians)

    def solve(grid: Grid) -> Solution:
        missing = np.arange(1, 1 + max(count - len(energies), 0))
        of_box = threshold + survey.K[-1] * (np.pi * missing / (2 * grid.L)) ** 2
        levels = examined(
            grid, operator, np.append(energies[:count], of_box) if are_sure else min(count + 1, grid.unknowns)
        )
        solution = in_order_of_real_parts(levels, operator, surveyed=True)
        if are_sure:  # a level whose box is too short is still a level
            solution = dataclasses.replace(solution, in_continuum=np.arange(count) >= len(energies))
        return criterion.with_derivative_errors(solution)

    return refine.refined(criterion, wkb, lambda resolution: grid_for(wkb, [None, None], resolution), resolution, solve)
