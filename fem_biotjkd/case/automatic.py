"""Chooses the cells, the degree and the fits of a box that is given without `cells`."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_biotjkd.advice.accuracy import AIM, FIT_SHARE
from fem_biotjkd.advice.box_design import BoxDesigner
from fem_biotjkd.advice.edges import diffusive_openings, pore_misfit
from fem_biotjkd.advice.misfit.elements import Elements
from fem_biotjkd.advice.misfit.line_waves import is_open
from fem_biotjkd.advice.misfit.prediction import Cause, Forecast, Scheme
from fem_biotjkd.advice.misfit.survey import survey
from fem_biotjkd.case import limits
from fem_biotjkd.case.build import build_box_model, cells_of, method_of, with_known_faces
from fem_biotjkd.case.contents import BoxLayout, Case
from fem_biotjkd.case.keys import Place
from fem_biotjkd.case.materials import MaterialEntry
from fem_biotjkd.case.poles import with_values
from fem_biotjkd.case.settings import FitSettings
from fem_biotjkd.errors import BiotJKDWarning, InputError
from fem_biotjkd.fitting.limits import DEFAULT_TOLERANCE
from fem_biotjkd.formulation.model import Model
from fem_biotjkd.inputs.boundaries import FACES, Boundary, Free
from fem_biotjkd.materials import Poroelastic, fit_losses, fit_poles
from fem_biotjkd.materials.poroelastic import poles_of
from fem_biotjkd.mesh.cell_types import CELL_TYPES, cell_for
from fem_biotjkd.parallel import on_root
from fem_biotjkd.stepping.plan import StepPlan, default_stepper

_DEGREES = {"hexahedron": (4, 3, 5, 2), "tetrahedron": (3, 2)}  # Of equally cheap ones, the first is taken.
_SCAFFOLD_CELLS = 6  # Along each axis, at least.
_TOLERANCES = (1e-6, 0.03)  # The range within which those of the fits are chosen.
_FIT_ROUNDS = 4
_MOST_HALVINGS = 6
_SLIVER = 1e-6  # Of the box's side. Borders that are closer count as one.


def with_layout(case: Case, comm: MPI.Comm) -> Case:
    """The case with its `layout` and its poles chosen, if its box has no cells. Collective.

    The choice rests on the case file and `Case.duration` alone, so a resumed run makes it again.
    """
    if case.mesh.box is None or case.mesh.box.cells is not None or case.layout is not None:
        return case
    return on_root(comm, lambda: _choose(case))


def _choose(case: Case) -> Case:
    place, box = Place(case.path), case.mesh.box
    assert box is not None and case.mesh.accuracy is not None
    plans = [_plan(case, stepper) for stepper in _steppers(case, box.cell_type)]
    borders = _borders(case)
    # The model proper gives the warnings.
    with place.collecting(), warnings.catch_warnings(action="ignore", category=BiotJKDWarning):
        if case.fit.band is None:
            raise InputError("mesh.box: no wavelet tells how small its cells must be; give cells")
        case, scaffold, forecast = _choose_fits(case, borders, plans[0])
    place.raise_problems()
    method, designs = method_of(case, box.cell_type), []
    degrees = [case.mesh.degree] if case.mesh.degree else _DEGREES[box.cell_type]
    for plan, degree in itertools.product(plans, degrees):
        cell = cell_for(box.cell_type, plan.stepper)
        designer = BoxDesigner(scaffold, borders, forecast, plan, case.duration, case.mesh.accuracy or 0.0)
        if degree >= cell.lowest_degree:
            designs.append(
                (designer.design(replace(method, cell=cell, degree=degree, stepper=plan.stepper)), plan)
            )
    if not designs:
        raise InputError(f"{place / 'mesh' / 'degree'} = 1: is too low for the explicit stepper; give 2 or 3")
    best, plan = min(designs, key=lambda one: one[0].seconds)
    layout = _layout(borders, best.counts, best.degree)
    if scaffold.pores.openings:
        layout = _graded_for_pores(case, layout)
    if (count := np.prod(layout.cells, dtype=float)) > limits.CELLS:
        fix = "raise accuracy, or check that the size is in m and the frequencies in Hz"
        raise InputError(
            f"{place / 'mesh'}: needs {count:.3g} cells, above the limit of {limits.CELLS:,}; {fix}"
        )
    return replace(case, layout=replace(layout, stepper=plan.stepper if len(plans) > 1 else None))


def _steppers(case: Case, cell_type: str) -> list[str]:
    """Those between which the case leaves a choice."""
    time, default = case.time, default_stepper(CELL_TYPES[cell_type])
    if time.stepper not in (None, "fastest") or time.step is not None:
        return [method_of(case, cell_type).stepper]
    return ["explicit"] if time.precision == "single" else list(dict.fromkeys([default, "explicit"]))


def _plan(case: Case, stepper: str) -> StepPlan:
    time = case.time
    corrected = stepper == "explicit" and time.correct_dispersion is not False and not case.output.has_peaks
    reason = "accuracy" if time.step is None else "given"
    return StepPlan(stepper, time.step or case.duration * 1e-9, reason, np.inf, corrected)


def _graded_for_pores(case: Case, layout: BoxLayout) -> BoxLayout:
    """The layout with as few halvings of its cells at open pores as bring their error down to the aim."""
    conditions, corners = _face_conditions(case), _corners(case)
    marks = [
        [corner[axis] for corner in corners if _is_within(corner[axis], borders[0], borders[-1])]
        + [borders[-side] for side in (0, 1) if is_open(conditions[2 * axis + side])]
        for axis, borders in enumerate(layout.borders)
    ]
    for halvings in range(_MOST_HALVINGS + 1):
        axes = zip(layout.borders, layout.counts, marks, strict=True)
        borders, counts = zip(*(_graded(*axis, halvings) for axis in axes), strict=True)
        # Only the cells next to the marks matter, so one long cell stands for the rest of each span.
        rim = BoxLayout(borders, tuple((1,) * len(one) for one in counts), layout.degree)
        with warnings.catch_warnings(action="ignore", category=BiotJKDWarning):
            model = build_box_model(with_known_faces(replace(case, layout=rim)), MPI.COMM_SELF)
        if max(map(pore_misfit, diffusive_openings(model)), default=0.0) <= AIM * (case.mesh.accuracy or 0.0):
            return BoxLayout(borders, counts, layout.degree) if halvings else layout
    return layout


def _graded(
    borders: Sequence[float], counts: Sequence[int], marks: Sequence[float], halvings: int
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The borders and counts of one axis, with the cell on each side of a mark halved again and again."""
    new, numbers, shares = [borders[0]], [], 2.0 ** np.arange(-halvings, 1)
    for (low, high), count in zip(itertools.pairwise(borders), counts, strict=True):
        below, above = (
            any(abs(end - mark) <= _SLIVER * np.ptp(borders) for mark in marks) for end in (low, high)
        )
        count = max(count, below + above + 1) if halvings or count > 2 else count
        width, is_cut = (high - low) / count, count > below + above
        first, last = (
            (low + width * shares).tolist() * (below and is_cut),
            (high - width * shares).tolist() * (above and is_cut),
        )
        new += [*first, *last[::-1], high]
        numbers += [1] * len(first) + [count - bool(first) - bool(last)] + [1] * len(last)
    return tuple(new), tuple(numbers)


def _layout(borders: list[np.ndarray], counts: tuple[np.ndarray, ...], degree: int) -> BoxLayout:
    return BoxLayout(
        tuple(tuple(one.tolist()) for one in borders), tuple(tuple(n.tolist()) for n in counts), degree
    )


def _face_conditions(case: Case) -> list[Boundary]:
    """That of each of `FACES`."""
    conditions: dict[str | int, Boundary] = {"default": Free(), **with_known_faces(case).boundaries}
    conditions.setdefault("zmax", conditions.get("top", conditions["default"]))
    return [conditions.get(face, conditions["default"]) for face in FACES]


def _corners(case: Case) -> list[tuple[float, ...]]:
    """The lowest and the highest of every box region, in m."""
    return [
        one for entry in case.materials.values() if isinstance(entry.region, tuple) for one in entry.region
    ]


def _borders(case: Case) -> list[np.ndarray]:
    """Along each axis: the ends of the box, the borders of its regions and those of its layers, in m."""
    assert case.mesh.box is not None
    depths, corners = [getattr(one, "thickness", 0.0) for one in _face_conditions(case)], _corners(case)
    found = []
    for axis, (low, high) in enumerate(case.mesh.box.corners.T):
        inner = np.sort(
            [low + depths[2 * axis], high - depths[2 * axis + 1], *(one[axis] for one in corners)]
        )
        inner = inner[np.diff(inner, prepend=low) > _SLIVER * (high - low)]
        found.append(np.r_[low, [x for x in inner if _is_within(x, low, high)], high])
    return found


def _is_within(x: float, low: float, high: float) -> bool:
    return min(x - low, high - x) > _SLIVER * (high - low)


def _survey(case: Case, borders: list[np.ndarray]) -> tuple[Model, Forecast]:
    """The model on a coarse mesh with faces on the borders, and its arrivals."""
    counts = tuple(np.ceil(_SCAFFOLD_CELLS * np.diff(one) / np.ptp(one)).astype(int) for one in borders)
    case = with_known_faces(replace(case, layout=_layout(borders, counts, 1)))
    scaffold = build_box_model(case, MPI.COMM_SELF)
    paths = survey(scaffold, case.receivers, case.duration)
    if case.receivers and (case.output.has_pictures or case.output.has_peaks):
        paths += survey(scaffold, (), case.duration)
    return scaffold, Forecast(paths, case.duration, case.duration)


def _choose_fits(case: Case, borders: list[np.ndarray], plan: StepPlan) -> tuple[Case, Model, Forecast]:
    """The case with the fewest poles that keep to their share, unless [fit] says how many; and its survey."""
    fit, (scaffold, forecast) = case.fit, _survey(case, borders)
    names = [name for name, entry in case.materials.items() if _fits_drag(entry) or entry.material.loss_poles]
    if not (names and forecast.highest and fit.band) or (fit.tolerance, fit.poles, fit.file) != (None,) * 3:
        return case, scaffold, forecast
    goal = FIT_SHARE * AIM * (case.mesh.accuracy or 0.0) / len(names) ** 0.5
    scheme = Scheme(Elements(scaffold.grid.cell.name, 1), plan)
    tolerances, tried = dict.fromkeys(names, DEFAULT_TOLERANCE), []
    for _ in range(_FIT_ROUNDS):
        found = forecast.predict(scheme)
        parts = {name: max(one.parts.get(Cause("fit", name), 0.0) for one in found) for name in names}
        tried.append((max(1.0, round(max(parts.values()) / goal, 1)), _poles(case), case, scaffold, forecast))
        materials = dict(case.materials)
        for name in names:
            reached = _fit_error(materials[name]) or tolerances[name]
            tolerances[name] = float(np.clip(0.8 * reached * goal / max(parts[name], 1e-12), *_TOLERANCES))
            materials[name] = _refitted(materials[name], replace(fit, tolerance=tolerances[name]))
        case = replace(case, materials=materials)
        if _poles(case) in [one[1] for one in tried]:
            break
        scaffold, forecast = _survey(case, borders)
    return min(tried, key=lambda one: one[:2])[2:]


def _fits_drag(entry: MaterialEntry) -> bool:
    return isinstance(entry.material, Poroelastic) and entry.material.has_memory and not entry.measurements


def _poles(case: Case) -> int:
    return sum(cells_of(entry.material).poles for entry in case.materials.values())


def _fit_error(entry: MaterialEntry) -> float:
    sets = [one.pole_set for one in (entry.material.loss_poles or {}).values()]
    return max(one.error or 0.0 for one in (*sets, *poles_of(entry.material) * _fits_drag(entry)))


def _refitted(entry: MaterialEntry, fit: FitSettings) -> MaterialEntry:
    material, band = with_values(entry.material, loss_poles=None), fit.band or (0, 0)
    changes: dict[str, Any] = {"loss_poles": fit_losses(material, band, tolerance=fit.tolerance) or None}
    if _fits_drag(entry) and isinstance(bare := with_values(material, poles=None), Poroelastic):
        changes["poles"] = fit_poles(bare, band, tolerance=fit.tolerance, method=fit.method, grid=fit.grid)
    return replace(entry, material=with_values(material, **changes))
