"""L-BFGS with a preconditioner, which SciPy's does not take."""

from collections.abc import Callable

import numpy as np

from stim_insitu._base.arrays import Floats

_SUFFICIENT_FALL = 1e-4  # Armijo's usual constant.
_MOST_HALVINGS = 12


def minimise(
    objective: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    *,
    precondition: Callable[[Floats], Floats],
    longest_share: Callable[[Floats], float],
    tolerance: float,
    steps: int,
) -> tuple[Floats, float]:
    """Steps until Newton's decrement, `sqrt(g.T inv(H) g)`, is below `tolerance`.

    Args:
        objective: Gives the value and the gradient `g`.
        precondition: Multiplies by a guess at `inv(H)`. It is called once a step.
        longest_share: The most of a step that may be taken.

    Returns:
        The last point, and the decrement there.

    >>> x, _ = minimise(
    ...     lambda x: (np.cosh(x - 1).sum(), np.sinh(x - 1)), np.array([0.0, 3.0]),
    ...     precondition=lambda g: g, longest_share=lambda step: 1, tolerance=1e-6, steps=50,
    ... )
    >>> x.round(5).tolist()
    [1.0, 1.0]
    """
    x, (value, gradient) = start, objective(start)
    guess = precondition(gradient)
    # Each entry is a step, the change of the gradient over it, and that change preconditioned.
    history: list[tuple[Floats, Floats, Floats]] = []
    for taken in range(steps + 1):
        direction = -_inverse_hessian_times(gradient, guess, history)
        fall = float(-gradient @ direction)
        if fall < tolerance**2 or taken == steps:
            break
        share = min(1.0, longest_share(direction))
        for _ in range(_MOST_HALVINGS):
            new_value, new_gradient = objective(x + share * direction)
            if new_value <= value - _SUFFICIENT_FALL * share * fall:
                break
            share /= 2
        else:
            break
        step, turn, new_guess = (
            share * direction,
            new_gradient - gradient,
            precondition(new_gradient),
        )
        if step @ turn > 0 and turn @ (new_guess - guess) > 0:
            history.append((step, turn, new_guess - guess))
        x, value, gradient, guess = x + step, new_value, new_gradient, new_guess
    return x, float(np.sqrt(abs(fall)))


def _inverse_hessian_times(
    gradient: Floats, guess: Floats, history: list[tuple[Floats, Floats, Floats]]
) -> Floats:
    """The two-loop recursion. `guess` is the preconditioned gradient."""
    if not history:
        return guess
    shares = []
    for step, turn, turn_guess in reversed(history):
        shares.append(step @ gradient / (step @ turn))
        gradient, guess = gradient - shares[-1] * turn, guess - shares[-1] * turn_guess
    step, turn, turn_guess = history[-1]
    result = guess * (step @ turn) / (turn @ turn_guess)
    for (step, turn, _), share in zip(history, reversed(shares), strict=True):
        result += (share - turn @ result / (step @ turn)) * step
    return np.asarray(result)
