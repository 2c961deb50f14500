"""Check that blocks of columns identify a model, and drop the redundant ones."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..diagnostics.note import Note
from ..errors import CollinearityWarning, DataError, DataWarning, FormulaWarning, listing, warn
from ..estimation.problem import Problem, typical_group_size
from ..solver.conditioning import condition, is_negligible
from ..solver.effects import NO_EFFECTS, Effects
from ..solver.group_effects import GroupEffects
from ..solver.regression import Regression
from .absorbed import Absorbed
from .blocks import Blocks, Caution
from .columns import VALUE_LABELS


def checked(blocks: Blocks, weights: np.ndarray | None) -> tuple[Blocks, Problem, list[Note]]:
    """The columns that stay, their arrays, and notes. Warns of what is dropped."""
    scaled = np.ones(len(blocks.exog)) if weights is None else weights / weights.mean()
    _check_shapes(blocks)
    blocks = _without_bases(blocks, scaled) if blocks.bases else blocks
    dependent, exog, endog, instruments, kept = blocks[:5]
    absorbed = blocks.absorbed
    arrays, precisions = _net_of_effects(blocks, [dependent, endog], [exog, instruments], scaled)
    conditioned = condition(arrays[2:], np.concatenate(precisions[2:]))
    used = np.isin(np.arange(sum(each.shape[1] for each in arrays[2:])), conditioned.kept)
    hidden, used = np.split(used, [len(used) - exog.shape[1] - instruments.shape[1]])
    redundant = list(np.r_[exog.columns, instruments.columns][~used])
    for name in set(redundant) & set(instruments.columns):
        # An empty cell of an interaction is merely redundant.
        if instruments[name].nunique() == 1 and "[" not in name:
            raise DataError(f"The instrument {name!r} is constant in the rows used. Remove it.")
    if redundant:
        exog, instruments = (
            exog.loc[:, used[: exog.shape[1]]],
            instruments.loc[:, used[exog.shape[1] :]],
        )
    _check_count(exog, endog, instruments, redundant)

    effects: Effects = NO_EFFECTS
    head = int(hidden.sum())
    if absorbed is not None:
        absorbed = Absorbed(absorbed.sets, np.flatnonzero(hidden))
        effects = GroupEffects(
            absorbed.groups.codes, absorbed.dummies, conditioned.transform[:head, :head]
        )
    design = Regression(conditioned.matrix, scaled, effects)
    problem = Problem(
        dependent.to_numpy(float)[:, 0],
        endog.to_numpy(float),
        arrays[0][:, 0],
        np.ascontiguousarray(arrays[1]),
        design,
        conditioned.transform,
        head + exog.shape[1],
        typical_group_size(blocks.group_sizes, scaled),
    )
    names = [*endog.columns, *dependent.columns]
    own_instruments = _check_variation(problem, names, blocks.precisions, conditioned.errors)

    notes = []
    if missing := int((~kept).sum()) - blocks.singletons:
        cause = "a missing value" if weights is None else "a missing value or zero weight"
        notes.append(
            Note(f"Dropped {missing:,} of {len(kept):,} rows for {cause}.", "dropped-rows")
        )
    if blocks.singletons:
        text = f"Dropped {blocks.singletons:,} singleton rows, each alone in an absorbed level."
        notes.append(Note(text, "dropped-singletons"))
    for category, code, message in _cautions(blocks, redundant, own_instruments):
        warn(message, category)
        notes.append(Note(message, code))
    return blocks._replace(exog=exog, instruments=instruments, absorbed=absorbed), problem, notes


def _net_of_effects(
    blocks: Blocks, before: list[pd.DataFrame], after: list[pd.DataFrame], weights: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The frames less their group means, and the precision of each column.

    The dummies of any smaller sets of effects stand between the frames `before` and `after`.
    """
    frames, absorbed = before + after, blocks.absorbed
    arrays = [frame.to_numpy(float) for frame in frames]
    precisions = [
        np.array([blocks.precisions.get(name, 0.0) for name in frame]) for frame in frames
    ]
    if absorbed is not None:
        arrays.insert(len(before), absorbed.dummies.toarray())
        precisions.insert(len(before), np.zeros(absorbed.dummies.shape[1]))
        arrays = [
            absorbed.demeaned(each, weights, coarse)
            for each, coarse in zip(arrays, precisions, strict=True)
        ]
    return arrays, precisions


def _without_bases(blocks: Blocks, weights: np.ndarray) -> Blocks:
    """Where one category has to be left out, leave out the base that the user named.

    In an event study it is the unit effects that make one period of treated:C(t) redundant.
    """
    bases = {name for base in blocks.bases for name in base.columns}

    def pruned(frame: pd.DataFrame, controls: list[pd.DataFrame]) -> pd.DataFrame:
        last = [name for name in frame if name in bases]
        if not last:
            return frame
        ordered = [*controls, frame.drop(columns=last), frame[last]]
        arrays, precisions = _net_of_effects(blocks, [], ordered, weights)
        kept = condition(arrays, np.concatenate(precisions)).kept
        start = sum(each.shape[1] for each in arrays[:-1])
        return frame.drop(columns=[name for at, name in enumerate(last, start) if at not in kept])

    exog = pruned(blocks.exog, [])
    endog, instruments = pruned(blocks.endog, [exog]), pruned(blocks.instruments, [exog])
    left, cautions = {*exog, *endog, *instruments}, list(blocks.cautions)
    for base in blocks.bases:
        if not base.is_used and left.issuperset(base.columns):
            message = (
                f"The base in {base.label!r} has no effect: every category gets a coefficient of "
                "its own, and none is a difference from the base. For differences, add the term "
                "that it is interacted with, or the intercept."
            )
            cautions.append((FormulaWarning, "formula-pitfall", message))
    return blocks._replace(exog=exog, endog=endog, instruments=instruments, cautions=cautions)


def _check_shapes(blocks: Blocks) -> None:
    nobs, name = len(blocks.dependent), blocks.dependent.columns[0]
    ncols = blocks.exog.shape[1] + max(blocks.endog.shape[1], blocks.instruments.shape[1])
    if blocks.absorbed is not None:
        ncols += len(blocks.absorbed.groups.levels) + blocks.absorbed.dummies.shape[1]
    if ncols >= nobs:
        raise DataError(
            f"The model has {ncols:,} columns but only {nobs:,} complete rows. It needs more rows "
            "than columns: remove terms or use coarser categories."
        )
    if np.ptp(blocks.dependent.to_numpy()) == 0:
        raise DataError(f"The outcome {name!r} is constant in the rows used. Check the sample.")
    if blocks.instruments.shape[1] and not blocks.endog.shape[1]:
        raise DataError("There are instruments but nothing endogenous. Add endog or remove them.")
    _check_count(blocks.exog, blocks.endog, blocks.instruments, [])


def _check_count(
    exog: pd.DataFrame, endog: pd.DataFrame, instruments: pd.DataFrame, redundant: list[str]
) -> None:
    if not exog.shape[1] + endog.shape[1]:
        raise DataError("The model has no regressors. Add one, or an intercept.")
    if instruments.shape[1] < endog.shape[1]:
        dropped = f" after dropping the collinear {listing(redundant)}" if redundant else ""
        labelled = f" {VALUE_LABELS}" if any("[T." in name for name in endog.columns) else ""
        raise DataError(
            f"There are fewer usable instruments ({instruments.shape[1]}{dropped}) than endogenous "
            f"columns ({endog.shape[1]}: {listing(endog.columns)}). Add instruments that are not "
            f"among the controls.{labelled}"
        )


def _check_variation(
    problem: Problem, names: list[str], precisions: dict[str, float], errors: np.ndarray
) -> list[str]:
    """Each endogenous column, and then the outcome, must add something to the columns before it.

    Returns the endogenous columns that the instruments determine. `errors` are those of storage.
    """
    design, given = problem.design, np.column_stack([problem.net_endog, problem.net_outcome])
    sizes = np.sqrt(np.einsum("nk,nk->k", given, given) / problem.nobs)
    errors = np.r_[errors, sizes * [precisions.get(name, 0) for name in names]]

    def stored(coefs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return errors * np.r_[problem.transform @ coefs, weights]

    coefs = design.least_squares(given, problem.nexog)
    leftovers, mixes = (given - design.matrix @ coefs).T.copy(), np.eye(len(names))
    for at, name in enumerate(names):
        for before in range(at):
            weighted = leftovers[before] * problem.weights
            slope = weighted @ leftovers[at] / (weighted @ leftovers[before])
            leftovers[at] -= slope * leftovers[before]
            mixes[at] -= slope * mixes[before]
        if is_negligible(leftovers[at], given[:, at], stored(coefs @ mixes[at], mixes[at])):
            role = "outcome" if at == problem.nendog else "endogenous column"
            others = "regressors and absorbed effects" if problem.effects.count else "regressors"
            raise DataError(
                f"The {role} {name!r} is constant or collinear with the other {others}, so there "
                "is no effect to estimate. Remove the term that determines it."
            )
    fits = zip(
        names, problem.net_endog.T, problem.mean_first_stage.T, np.eye(len(names)), strict=False
    )
    return [
        name
        for name, d, slopes, own in fits
        if is_negligible(d - design.matrix @ slopes, d, stored(slopes, own))
    ]


def _cautions(blocks: Blocks, redundant: list[str], own_instruments: list[str]) -> list[Caution]:
    cautions = list(blocks.cautions)
    if redundant:
        others = (
            "earlier columns"
            if blocks.absorbed is None
            else "the absorbed effects or earlier columns"
        )
        message = f"Dropped as collinear with {others}: {listing(redundant)}."
        cautions.append((CollinearityWarning, "collinear", message))
    for name in own_instruments:
        message = (
            f"{name!r} is its own instrument: the instruments determine it exactly, so it is "
            "treated as exogenous, as in plain quantile regression."
        )
        cautions.append((FormulaWarning, "own-instrument", message))
    singles = list(blocks.single_rows)
    for frame in (blocks.exog, blocks.endog, blocks.instruments):
        counts = np.count_nonzero(frame.to_numpy(), axis=0)
        singles += [name for name in frame.columns[counts == 1] if name not in singles]
    if not singles:  # Under other contrasts no column shows a cell with one observation.
        places = np.flatnonzero(blocks.kept)[blocks.group_sizes == 1]
        singles = [f"that of observation {at + 1}" for at in places]
    if singles:
        message = (
            f"Categories with a single row ({len(singles):,}): {listing(singles)}. Such a row is "
            "fitted exactly, and its coefficient's standard error means nothing."
        )
        cautions.append((DataWarning, "single-row-category", message))
    return cautions
