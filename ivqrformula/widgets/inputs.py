"""What `explore` was given, and the model and options that the controls make of it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from .. import options
from ..errors import OptionError
from ..fit_options import DEFAULTS, cov_type_name
from ..formula.data import UserFrame
from ..model import IVQR, specification_of

TAKES_CLUSTERS = ("clustered", "bootstrap")
AS_GIVEN = ("as given",)  # Stands for clusters that are not one column's name.


class Setup(NamedTuple):
    """The controls that call for new fits."""

    formula: str | None  # None for a model from arrays.
    unconditional: bool
    cov_type: str
    clusters: str | tuple[str] | None
    periods: str | None = None  # For HAC standard errors, in place of any that were given.


class Inputs:
    """An edited formula keeps the data, the weights, the bounds and the caller's names."""

    def __init__(
        self,
        model: IVQR | str,
        data: Any,
        weights: Any,
        context: Mapping[str, Any],
        unconditional: bool,
        fit_options: Mapping[str, Any],
    ) -> None:
        options.refuse_unknown(fit_options, [*DEFAULTS, "density", "labels"])
        unconditional = options.flag(unconditional, "unconditional")
        self.context, self.fit_options = dict(context), dict(fit_options)
        self.structure: dict[str, Any] = {"weights": weights}  # Keywords of from_formula.
        self._last = model if isinstance(model, IVQR) else None
        if isinstance(model, IVQR) and data is None and weights is None:
            self._take_from(model, unconditional)
            formula, unconditional = model.formula, model.unconditional
        elif isinstance(model, str) and data is not None:
            formula, self.data = model, UserFrame(data)
        else:
            raise OptionError(
                "Call explore(formula, data), or explore(model) with no data or weights."
            )
        clusters = fit_options.get("clusters")
        self.first = Setup(
            formula,
            unconditional,
            cov_type_name(fit_options.get("cov_type", "robust")),
            clusters if clusters is None or isinstance(clusters, str) else AS_GIVEN,
        )

    def _take_from(self, model: IVQR, unconditional: bool) -> None:
        if unconditional and not model.unconditional:
            raise OptionError(
                "This model is for conditional effects. Pass unconditional=True where you build it."
            )
        source = specification_of(model).source
        self.data = source.data
        if source.weights is not None:
            weights = pd.Series(source.weights, source.index, name=source.weights_name)
            self.structure["weights"] = weights
        if source.encoder:
            self.context |= source.encoder.outside_names()
            self.structure |= {"absorb": source.encoder.absorb, "censored": source.censored}

    def model(self, setup: Setup) -> IVQR:
        last = self._last
        if last is None or (last.formula, last.unconditional) != setup[:2]:
            self._last = last = IVQR.from_formula(
                setup.formula or "",
                self.data,  # type: ignore[arg-type]
                context=self.context,
                unconditional=setup.unconditional,
                progress=False,
                **self.structure,
            )
        return last

    def fit_options_for(self, setup: Setup) -> dict[str, Any]:
        """The options of `fit`, without those that belong to another kind of standard errors."""
        given = self.fit_options
        if setup[2:] == self.first[2:]:
            return given
        if setup.cov_type == "clustered" and setup.clusters is None:
            raise OptionError(
                "Under Clusters, choose the column to cluster on. Until then nothing changes."
            )
        unused = {"cov_type", "clusters"}
        if setup.cov_type != "kernel":
            unused |= {"kernel", "lags"} | (set() if given.get("bias_correction") else {"periods"})
        found = {name: value for name, value in given.items() if name not in unused}
        if setup.cov_type != "robust":
            found["cov_type"] = setup.cov_type
        if setup.clusters is not None:
            found["clusters"] = given["clusters"] if setup.clusters == AS_GIVEN else setup.clusters
        return found if setup.periods is None else found | {"periods": setup.periods}

    def cluster_choices(self) -> list[tuple[str, Any]]:
        """A label and a value for each choice of clusters."""
        choices: list[tuple[str, Any]] = [("(none)", None)]
        if self.first.clusters == AS_GIVEN:
            given = self.fit_options["clusters"]
            is_pair = isinstance(given, list | tuple) and len(given) <= 2
            has_names = is_pair and all(isinstance(each, str) for each in given)
            choices.append((" and ".join(given) if has_names else "(as given)", AS_GIVEN))
        first = [self.first.clusters] if isinstance(self.first.clusters, str) else []
        names = dict.fromkeys([*first, *self.data.levels, *self.data.names])
        return choices + [(name, name) for name in names]
