"""`plot`: any plot of the report, on Matplotlib axes."""

import inspect
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes

from stim_insitu._base.errors import InputError
from stim_insitu._check.result import CheckResult
from stim_insitu._estimate.result import FitResult
from stim_insitu._predict.prediction import Prediction
from stim_insitu._report.draw import agreement as draw_agreement
from stim_insitu._report.draw import budget as draw_budget
from stim_insitu._report.draw import chip as draw_chip
from stim_insitu._report.draw import leakage as draw_leakage
from stim_insitu._report.draw import rates as draw_rates
from stim_insitu._report.scaling.draw import PLOTS as SCALING_PLOTS
from stim_insitu._report.subject import Subject, Unavailable
from stim_insitu._scaling.result import Scaling

PLOTS: dict[str, Callable[..., None]] = {
    "chip": draw_chip.chip,
    "kinds": draw_rates.kinds,
    "operations": draw_rates.operations,
    "layers": draw_rates.layers,
    "rounds": draw_rates.rounds,
    "worst_sites": draw_rates.worst_sites,
    "leakage": draw_leakage.leakage,
    "leakage_map": draw_leakage.leakage_map,
    "detection_fractions": draw_agreement.detection_fractions,
    "unmodelled": draw_agreement.unmodelled,
    "unmodelled_map": draw_agreement.unmodelled_map,
    "drift": draw_agreement.drift,
    "budget": draw_budget.budget,
    "learnability": draw_rates.learnability,
}


def plot(
    result: FitResult | CheckResult | Scaling,
    name: str = "chip",
    *,
    ax: Axes | None = None,
    relative: bool = False,
    kind: str | None = None,
    by: str | None = None,
    prediction: Prediction | None = None,
) -> Axes:
    """Draws one plot of the report, and returns its axes.

    Bars are one standard error. A mark is filled if the data decided its rate, and hollow if it
    leans on the prior. A plot that the result cannot give raises `InputError`, with the reason.

    Args:
        result: What `fit`, `check`, `tune` or `scaling` returned.
        name: `chip`, `kinds`, `operations`, `layers`, `worst_sites`, `detection_fractions`,
            `budget` or `learnability`; for the result of `check` also `unmodelled`,
            `unmodelled_map`, `drift`; for a folded fit also `rounds`; for a fit with leakage also
            `leakage`, `leakage_map`. The result of `scaling` has `rounds`, `distances` and
            `budget`.
        ax: Where to draw. By default on a new figure of `matplotlib.pyplot`.
        relative: For the first five, show learned over prior. For `detection_fractions`, show
            each detector's distance from the model.
        kind: For `chip`, show only these channels, as in `DEPOLARIZE2[cz]` or `measurement`.
        by: For `budget`, one of `kinds` (the default), `sites`, `qubits` and `operations`.
        prediction: For `budget`, what `predict` returned. By default a quick one is made.

    >>> import matplotlib.figure, stim, stim_insitu
    >>> circuit = stim.Circuit("X_ERROR(0.1) 0\\nM 0\\nDETECTOR rec[-1]")
    >>> result = stim_insitu.fit(circuit, [[1]] * 200 + [[0]] * 800)
    >>> ax = plot(result, "worst_sites", ax=matplotlib.figure.Figure().add_subplot())
    >>> ax.get_yticklabels()[0].get_text()
    'X_ERROR q0'
    """
    subject = result if isinstance(result, Scaling) else Subject(result)
    plots = SCALING_PLOTS if isinstance(result, Scaling) else PLOTS
    if not isinstance(name, str) or name not in plots:
        raise InputError(f"name is {name!r}, but the plots are {', '.join(plots)}.")
    given: dict[str, Any] = {"kind": kind, "by": by, "prediction": prediction}
    given = {option: value for option, value in given.items() if value is not None}
    if relative:
        given["relative"] = True
    for option in given:
        if plots is not PLOTS:
            raise InputError(f"{option} is for the plots of a fit, not of scaling. Leave it out.")
        accepted_by = [
            n for n, draw in PLOTS.items() if option in inspect.signature(draw).parameters
        ]
        if name not in accepted_by:
            raise InputError(f"{option} is for {', '.join(accepted_by)}, not {name}. Leave it out.")
    draw_budget.require_prediction(prediction)
    if ax is not None:
        if not isinstance(ax, Axes):
            raise InputError(f"ax is a {type(ax).__name__}, but must be one Matplotlib Axes.")
        _draw(plots[name], subject, ax, given)
        return ax
    from matplotlib import pyplot

    figure, own = pyplot.subplots(layout="constrained")
    try:
        _draw(plots[name], subject, own, given)
    except InputError:
        pyplot.close(figure)
        raise
    return own


def _draw(draw: Callable[..., None], subject: object, ax: Axes, options: dict[str, Any]) -> None:
    try:
        draw(subject, ax, **options)
    except Unavailable as reason:
        raise InputError(reason.in_python) from None
