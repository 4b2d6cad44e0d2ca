"""Sudden changes: a target whose factor is higher or lower from one shot to another.

Each target and each run of blocks is a regressor in the model of `wander.py`, and has a
generalised likelihood ratio. The best joins the model, the speeds are learned again, and so on,
until none passes a Bonferroni threshold over all of them. So what drift explains is no change.

A z-score is divided by two allowances. One is for the target's own scatter between blocks, where
that exceeds the model's. The other is for the higher noise of higher rates.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from stim_insitu._base.arrays import Floats, Ints
from stim_insitu._track.infer.response import Response
from stim_insitu._track.infer.wander import TimeModes, Wander
from stim_insitu._track.record.history import History
from stim_insitu._track.record.slices import Edge
from stim_insitu._track.settings import SETTINGS

_MOST_ROUNDS, _TRIES_A_ROUND = 8, 48
# The model's own noise counts as so many blocks in a target's measured scatter.
_PRIOR_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Jump:
    """A target's factor is higher by `size` from `start` to before `stop`.

    Attributes:
        profile: The share of each block that lies within it.
        sigmas: Its z-score, after the allowances.
    """

    target: int
    start: Edge
    stop: Edge
    profile: Floats
    size: float = 0.0
    stderr: float = np.inf
    sigmas: float = 0.0


class Search:
    """The jumps of a history of two or more blocks, and the wander beside them.

    Args:
        shares: Each block's share of the shots that were fitted.
        start: The squared speeds of an earlier search, which save the first round.

    Attributes:
        jumps: The most significant first.
        residual: The data without them, as time modes by the eigenvectors of `wander`.
        threshold: The z-score that a jump must reach.
        drift_gain: What the speeds add to twice the log likelihood.
    """

    def __init__(
        self, history: History, response: Response, shares: Floats, start: Floats | None = None
    ) -> None:
        self._shares = shares
        self._history, self._response, kept = history, response, history.kept
        scores, directions = response.scores(history.values), response.of_targets
        scores -= kept @ scores / kept.sum()
        # Each target's rates in each block, over their mean, as if all rates had moved alike.
        everything = response.slopes.sum(axis=1)
        norms = np.linalg.norm(directions, axis=0)
        reach = np.maximum(everything @ directions, norms**2).clip(1e-300)
        self._local: Floats = 1 + scores @ directions / reach
        rise, doubt = self._local[:, 0] - 1, 3 * norms[0] / reach[0] / np.sqrt(kept)
        level = 1 + np.sign(rise) * np.maximum(np.abs(rise) - doubt, 0)
        self._noise = response.noise_at(level.clip(SETTINGS.least_factor))
        self._time = time = TimeModes.of(history.edges, kept / self._noise)
        self._data = time.forward @ scores
        self._running = np.vstack([np.zeros(len(time.gamma)), np.cumsum(time.forward.T, axis=0)])
        self._differences = np.diff(time.forward * self._noise / kept, axis=1).T
        self._runs = _runs(len(kept))
        tests = len(self._runs[0]) * int(np.count_nonzero(norms))
        self.threshold = float(-special.ndtri(SETTINGS.false_alarm_rate / max(2 * tests, 2)))
        self.jumps: list[Jump] = []
        grams = response.grams
        self._use(Wander(time, grams, np.zeros(len(grams)) if start is None else start))
        self._search()
        data = self.residual @ self.wander.vectors.T
        steady = Wander(time, grams, np.zeros(len(grams)), max(float(np.mean(data**2)), 1.0))
        self.drift_gain = steady.deviance(data) - self.wander.deviance(data)

    def _search(self) -> None:
        for round_ in range(int(self.wander.theta.any()), _MOST_ROUNDS):
            known = len(self.jumps)
            self._add(tries=_TRIES_A_ROUND if round_ else 1)
            self._learn()
            is_pruned = self._prune()
            if is_pruned:
                self._learn()
            if not round_ and self.wander.theta.any():
                # It was chosen as if nothing wandered, and has done its job for the speeds.
                self.jumps = []
                self._solve()
            elif len(self.jumps) <= known:
                break
        self._prune()
        self.jumps.sort(key=lambda jump: -jump.sigmas)

    def _learn(self) -> None:
        self._use(self.wander.learned(self.residual @ self.wander.vectors.T))

    def _use(self, wander: Wander) -> None:
        if wander is not getattr(self, "wander", None):
            self.wander = wander
            self.directions: Floats = wander.vectors.T @ self._response.of_targets
            self._information = wander.precision @ self.directions**2
            self._rotated = self._data @ wander.vectors
        self._solve()

    def _solve(self) -> None:
        """Fits the sizes of all jumps together, by generalised least squares."""
        precision, self.residual = self.wander.precision, self._rotated
        if self.jumps:
            when = np.array([self._time.forward @ jump.profile for jump in self.jumps])
            what = self.directions[:, [jump.target for jump in self.jumps]].T
            each = zip(when, what, strict=True)
            gram = np.array([(((when * h) @ precision) * what) @ a for h, a in each])
            covariance = np.linalg.inv(gram + 1e-9 * np.diag(np.diag(gram)))
            sizes = covariance @ ((when @ (self._rotated * precision)) * what).sum(axis=1)
            self.residual = self._rotated - (when.T * sizes) @ what
        self._scatter = self._measured_scatter()
        for k, jump in enumerate(self.jumps):
            stderr = float(np.sqrt(covariance[k, k] * self._allowance(jump.target, jump.profile)))
            size = float(sizes[k])
            self.jumps[k] = replace(jump, size=size, stderr=stderr, sigmas=abs(size) / stderr)

    def _prune(self) -> bool:
        """Drops the weakest jump while any is below the threshold, and says if there was one."""
        known = len(self.jumps)
        while self.jumps:
            weakest = min(self.jumps, key=lambda jump: jump.sigmas)
            if weakest.sigmas >= self.threshold:
                break
            self.jumps.remove(weakest)
            self._solve()
        return len(self.jumps) < known

    def _scores(self) -> Floats:
        return np.asarray((self.residual * self.wander.precision) @ self.directions)

    def _measured_scatter(self) -> Floats:
        """Each target's mean squared z-score from one block to the next, without the far tail."""
        blocks = self._differences
        squares = (blocks @ self._scores()) ** 2 / (blocks**2 @ self._information).clip(1e-300)
        typical = np.median(squares, axis=0) / special.ndtri(0.75) ** 2
        total = np.minimum(squares, 9 * np.maximum(typical, 1)).sum(axis=0)
        return np.asarray(np.maximum((total + _PRIOR_BLOCKS) / (len(blocks) + _PRIOR_BLOCKS), 1))

    def _allowance(self, target: int, profile: Floats) -> float:
        """The factor on a jump's variance. Its shorter side decides the noise."""
        kept = self._history.kept
        side = profile if 2 * profile @ kept <= kept.sum() else 1 - profile
        level = np.average(self._local[:, target], weights=side * kept).clip(0)
        noise = self._response.noise_at(level) / np.average(self._noise, weights=side * kept)
        return float(self._scatter[target] * max(float(noise), 1.0))

    def _add(self, tries: int) -> None:
        """Adds the jumps that pass, best first, or else tries the best."""
        starts, stops = self._runs
        runs = (self._running[stops] - self._running[starts]).astype(np.float32)
        information = runs**2 @ self._information.astype(np.float32)
        gains = (runs @ self._scores().astype(np.float32)) ** 2 / information.clip(1e-30)
        gains, least = gains.max(axis=0), SETTINGS.tentative_sigmas
        order = np.argsort(-gains, kind="stable")
        for target in order[gains[order] > least**2][:tries].tolist():
            if len(self.jumps) >= SETTINGS.most_changes or gains[target] < (0.9 * least) ** 2:
                break
            jump = self._best_jump(target)
            # Until it is in the model, a jump is itself part of its target's scatter.
            if jump.sigmas * np.sqrt(self._scatter[jump.target]) >= least:
                self.jumps.append(self._placed(jump))
                self._solve()
                if self.jumps[-1].sigmas < least:
                    self.jumps.pop()
                    self._solve()
            least = self.threshold

    def _best_jump(self, target: int) -> Jump:
        """The best run of blocks for a target, and then the best target for that run."""
        history, edges = self._history, self._history.edges
        first, stop = self._best_run(target)
        gains = self.gains(history.overlap(edges[first], edges[stop]))
        if gains.max() > gains[target] * (1 + 1e-6):
            target = int(gains.argmax())
            first, stop = self._best_run(target)
        profile = history.overlap(edges[first], edges[stop])
        when = self._time.forward @ profile
        score = when @ (self.residual * self.wander.precision) @ self.directions[:, target]
        variance = (when**2 @ self._information[:, target]) * self._allowance(target, profile)

        def edge(k: int) -> Edge:
            reach = int(0 < k < len(profile))
            return Edge(int(edges[k]), int(edges[k - reach]), int(edges[k + reach]))

        sigmas = abs(score) / np.sqrt(max(float(variance), 1e-300))
        return Jump(target, edge(first), edge(stop), profile, float(score), sigmas=float(sigmas))

    def _best_run(self, target: int) -> tuple[int, int]:
        running, size = self._running, len(self._running) - 1
        score = running @ ((self.residual * self.wander.precision) @ self.directions[:, target])
        shared = (running * self._information[:, target]) @ running.T
        own = np.diag(shared)
        gain = (score - score[:, None]) ** 2 / (own + own[:, None] - 2 * shared).clip(1e-300)
        # A second edge is one more free choice, so it must earn its place.
        gain[:, :-1] -= 2 * np.log(size)
        gain[np.tri(size + 1, dtype=bool)] = gain[0] = -np.inf
        first, stop = np.unravel_index(gain.argmax(), gain.shape)
        return int(first), int(stop)

    def gains(self, profile: Floats, without: Jump | None = None) -> Floats:
        """Each target's chi-squared for a jump at this time, in place of `without` if given.

        The fit fixes a target's mean, so its jump is kept to what leaves no rate far below zero.
        """
        when, residual = self._time.forward @ profile, self.residual
        if without is not None:
            residual = residual + without.size * np.outer(when, self.directions[:, without.target])
        score = when @ (residual * self.wander.precision) @ self.directions
        information, inside = (when**2 @ self._information).clip(1e-300), self._shares @ profile
        down, up = SETTINGS.room / np.maximum([1 - inside, inside], 1e-9)
        size = np.clip(score / information, -down, up)
        return np.asarray(size * (2 * score - size * information))

    def rivals(self, jump: Jump) -> Ints:
        """The other targets that explain a jump about as well, the best first."""
        gains = self.gains(jump.profile, jump) / self._allowance(jump.target, jump.profile)
        order = np.argsort(-gains, kind="stable")
        is_close = gains[order] > gains[jump.target] - SETTINGS.plausible
        return np.asarray(order[is_close & (order != jump.target)])

    def _placed(self, jump: Jump) -> Jump:
        """The jump with its edges placed within their blocks, if slices were kept."""
        history, slices, edges = self._history, self._history.slices, self._history.edges
        if slices is None:
            return jump
        unknowns = list(self._response.targets.all[jump.target].unknowns)
        rises = np.sign(jump.size) * self._response.detector_weights[:, unknowns].sum(axis=1)

        def placed(near: Edge, sign: int, low: int, high: int) -> Edge:
            at = int(np.searchsorted(edges, near.shot))
            window = max(edges[max(at - 2, 0)], low), min(edges[min(at + 2, len(edges) - 1)], high)
            return slices.edge(sign * rises, window, near, history.file_ends) or near

        start, stop = jump.start, jump.stop
        for _ in range(2):
            start = placed(jump.start, 1, 0, stop.shot)
            if stop.shot < history.shots:
                stop = placed(jump.stop, -1, start.shot, history.shots)
        if not 0 < start.shot < stop.shot:
            return jump
        found = replace(
            jump, start=start, stop=stop, profile=history.overlap(start.shot, stop.shot)
        )
        before, after = (self.gains(each.profile)[jump.target] for each in (jump, found))
        # The blocks see more than single detectors, and may overrule them.
        return found if after > before - SETTINGS.plausible else jump


def _runs(blocks: int) -> tuple[Ints, Ints]:
    """The first block and the end of every step, and of runs that come close to every other one.

    A run from the first block on is the same as a step the other way at its end.
    """
    runs = {(first, blocks) for first in range(1, blocks)}
    length = 1
    while length < blocks:
        firsts = range(1, blocks - length, max(length // 4, 1))
        runs |= {(first, first + length) for first in firsts}
        length += max(length // 3, 1)
    starts, stops = np.array(sorted(runs)).T
    return starts, stops
