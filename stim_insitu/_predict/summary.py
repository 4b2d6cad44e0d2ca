"""A prediction as the command prints it."""

from collections.abc import Sequence

from stim_insitu._base.table import Table
from stim_insitu._predict.prediction import Budget, Prediction, Share

_SHOWN = 5


def summary(result: Prediction) -> str:
    """The rate and its uncertainties, then the budget and what to retune."""
    rate = f"{result.logical_error_rate:.3g} per shot (95%: {result.low:.3g} to {result.high:.3g})"
    rows = [
        ("logical error rate", rate + ("" if result.converged else ", NOT CONVERGED")),
        ("method", f"{result.method}, {result.decodes:,} decodes by {result.decoder}"),
    ]
    if result.scale:
        rows.append(("noise scaled", ", ".join(f"{k} x {v:g}" for k, v in result.scale.items())))
    if result.extrapolated_from:
        rows.append(("extrapolated", "from {} and {} rounds".format(*result.extrapolated_from)))
    if result.per_round:
        rows.append(("per round", str(result.per_round)))
    if len(result.observables) > 1:
        rows += [(f"observable L{k}", str(each)) for k, each in enumerate(result.observables)]
    if result.acceptance.value != 1:
        rows.append(("acceptance", str(result.acceptance)))
    if result.fit_error is not None:
        rows.append(("estimator alone", str(result.estimator)))
        rows.append(("from the fit", f"{result.fit_error:.1%} (one standard error)"))
    if result.model_allowance is not None:
        rows.append(("for what it lacks", f"{result.model_allowance:.2f} times the rate per round"))
    if result.splits and result.splits[0] < result.splits[1]:
        rows.append(("over open splits", f"{result.splits[0]:.3g} to {result.splits[1]:.3g}"))
    if counted := result.counted:
        verdict = "agrees" if counted.agrees else "DISAGREES"
        share = f"{counted.failures:,} of {counted.kept:,} shots"
        rows.append(("counted", f"{counted.rate}, {share}: {verdict}"))
    lines = [f"{name:<20}{text}" for name, text in rows]
    if result.budget is not None:
        lines += _budget(result.budget)
    if result.retune is not None:
        lines += _retune(result.retune)
    return "\n".join(lines)


def _budget(budget: Budget) -> list[str]:
    lines = ["", "error budget by operation, with one standard error"]
    lines += [
        f"{row['share']:8.1%} +- {row['stderr']:<6.1%} {row['operation']}"
        for row in budget.operations
    ]
    lines += ["", "error budget, d log(rate) / d log(p), with one standard error"]

    def line(share: Share, name: str) -> str:
        return f"{share.sensitivity:8.3f} +- {share.stderr:.3f}  {name}"

    lines += [line(share, share.name) for share in (budget.total, *budget.kinds[:_SHOWN])]
    lines += [line(s, _site(s.name, s.qubits, s.coordinates)) for s in budget.sites[:3]]
    return lines + [line(s, _site(s.name, s.qubits, s.coordinates)) for s in budget.qubits[:3]]


def _retune(retune: Table) -> list[str]:
    if not len(retune):
        return ["", "nothing to retune: no site that matters is above the median of its kind"]
    rows = list(retune.take(slice(_SHOWN)))
    lines = ["", "what to retune: the fall in the rate if one site were at the median of its kind"]
    for row in rows:
        rate = f"{row['probability']:.3g}"
        if row["decided_by"] == "saturated":
            rate += " (saturated)"
        elif row["decided_by"] != "fixed":
            rate += f" +- {row['stderr']:.2g} ({row['decided_by']})"
        site = _site(row["site"], row["qubits"], row["coordinates"])
        if row["instruction"]:
            site = f"{row['operation']}, {site}"
        gain = f"{row['gain']:8.1%} +- {row['gain_stderr']:<6.1%}"
        lines.append(f"{gain} {site}: {rate}, median {row['median']:.3g}")
    return lines


def _site(name: str, qubits: Sequence[int], coordinates: Sequence[Sequence[float]]) -> str:
    """A name that ends in the indices of its qubits, with those written out.

    >>> _site("DEPOLARIZE2 3 4", (3, 4), ((1.0, 2.5), ()))
    'DEPOLARIZE2 q3 (1, 2.5), q4'
    """
    named = [
        f"q{qubit} ({', '.join(f'{x:g}' for x in place)})" if place else f"q{qubit}"
        for qubit, place in zip(qubits, coordinates, strict=True)
    ]
    return name.removesuffix(" ".join(map(str, qubits))) + ", ".join(named)
