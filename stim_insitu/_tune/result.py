"""The result of tuning."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import stim

from stim_insitu._estimate.result import FitResult

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class TuneResult:
    """A prior for one decoder, and how it did on held-out shots.

    Attributes:
        improved: Whether the tuning was kept. If not, `dem` is the fit's.
        gain: The share of the fit's mistakes that tuning saved on held-out shots, whether or not
            it was kept. It is negative if tuning added mistakes.
        gain_stderr: Its standard error.
        gain_from: `flips` if those shots are the real ones. `draws` if they were drawn from the
            fit: the gain is then the model's own expectation, and no measurement.
        shots: The number of those shots. Each was held out once.
        fit_mistakes: The shots that the decoder gets wrong with the fit's DEM.
        tuned_mistakes: The shots that it gets wrong with a DEM tuned without their flips.
        expected_gain: The gain on fresh draws. None if the real flips showed a clear gain.
        expected_gain_stderr: Its standard error, which leaves out what the model lacks.
        noise_factor: How far the draws' noise was raised so that the decoder fails often enough.
        decoder: The decoder's name.
        method: `gap` for PyMatching's gaps between logical classes, `search` for any decoder, or
            `none` if there was no mistake to learn from, real or drawn.
        fit: The fit that tuning started from. It, and not `dem`, describes the device's noise.
    """

    improved: bool
    gain: float
    gain_stderr: float
    shots: int
    fit_mistakes: int
    tuned_mistakes: int
    decoder: str
    method: str
    fit: FitResult
    _text: str
    gain_from: str = "flips"
    expected_gain: float | None = None
    expected_gain_stderr: float | None = None
    noise_factor: float = 1.0

    @cached_property
    def dem(self) -> stim.DetectorErrorModel:
        """The decoder's prior. If `improved`, its probabilities are not physical noise."""
        return stim.DetectorErrorModel(self._text)

    def dem_text(self) -> str:
        """The same as text, under a comment that says what it is."""
        name = ascii(self.decoder)
        if self.improved:
            comment = (
                f"# A decoder's prior, tuned for {name}. It is not physical noise:\n"
                "# do not sample from it, read error rates off it, or give it to another decoder.\n"
            )
        else:
            comment = f"# The fit, unchanged: tuning found no better decoder's prior for {name}.\n"
        return comment + self._text

    def to_json(self) -> dict[str, Any]:
        """What `--json_out` holds."""
        return {
            "format_version": FORMAT_VERSION,
            "decoder": self.decoder,
            "method": self.method,
            "improved": self.improved,
            "gain": self.gain,
            "gain_stderr": self.gain_stderr,
            "shots": self.shots,
            "fit_mistakes": self.fit_mistakes,
            "tuned_mistakes": self.tuned_mistakes,
            "gain_from": self.gain_from,
            "expected_gain": self.expected_gain,
            "expected_gain_stderr": self.expected_gain_stderr,
            "noise_factor": self.noise_factor,
        }

    def __str__(self) -> str:
        verdict = (
            "The tuned DEM is kept. It is this decoder's prior, and not physical noise."
            if self.improved
            else "That is no clear gain, so the DEM is the fit, unchanged."
        )
        drawn = "shots drawn from the fit"
        if self.noise_factor > 1:
            drawn += f" at {self.noise_factor:.2g} times its noise"
        if self.method == "none":
            real = f"{self.shots:,} real shots, nor on " if self.gain_from == "flips" else ""
            return (
                f"{self.decoder} made no mistake to learn from on {real}{drawn}, so the DEM is "
                "the fit, unchanged."
            )
        lines = [
            f"On {self.shots:,} {drawn if self.gain_from == 'draws' else 'held-out shots'}, "
            f"{self.decoder} made {self.fit_mistakes:,} mistakes with the fit and "
            f"{self.tuned_mistakes:,} after tuning: a gain of {self.gain:.1%} "
            f"+- {self.gain_stderr:.1%} (one standard error)."
        ]
        if self.gain_from == "draws":
            lines.append("This is the model's own expectation: no real flips have tested it.")
        elif self.expected_gain is not None:
            lines.append(
                f"On {drawn}, the model expects a gain of {self.expected_gain:.1%} "
                f"+- {self.expected_gain_stderr:.1%}."
            )
        return "\n".join([*lines, verdict])

    def __repr__(self) -> str:
        return (
            f"TuneResult(improved={self.improved}, gain={self.gain:.3g}, "
            f"gain_stderr={self.gain_stderr:.2g}, decoder={self.decoder!r}, method={self.method!r})"
        )
