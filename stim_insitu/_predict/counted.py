"""The logical error rate in the user's own shots, beside the predicted one."""

import math

import numpy as np
import scipy.special

from stim_insitu._base.errors import option, warn
from stim_insitu._base.progress import progress
from stim_insitu._decode.threads import thread_map
from stim_insitu._predict.prediction import Counted, Interval
from stim_insitu._predict.rate_estimate import binomial
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._shots.stream import ShotStream

_ALARM_SIGMAS = 3.0


def count_failures(
    stream: ShotStream, shot_decoder: ShotDecoder, threads: int
) -> tuple[int, int, int]:
    """The number of shots, of kept shots and of failures."""
    shots = kept = failures = 0
    with (
        progress("decoding", total=stream.num_shots, unit="shots") as advance,
        thread_map(threads) as mapper,
    ):
        for batch in stream.batches():
            assert batch.observable_flips is not None
            rows = np.hstack([batch.detection_events, batch.observable_flips])
            for wrong, is_kept in mapper(shot_decoder.outcomes, np.array_split(rows, threads)):
                kept += int(is_kept.sum())
                failures += int(wrong.any(axis=1).sum())
            shots += len(batch)
            advance(len(batch))
    return shots, kept, failures


def compare(counts: tuple[int, int, int], predicted: Interval, log_stderr: float) -> Counted:
    """Warns if the two intervals are apart and the rates differ by three standard errors."""
    shots, kept, failures = counts
    rate = Interval(*binomial(failures, kept))
    agrees = not (rate.low > predicted.high or rate.high < predicted.low)
    if not agrees and 0 < predicted.value < 1 and math.isfinite(log_stderr):
        # The deviance stays meaningful where far less than one failure is expected.
        mean = kept * predicted.value
        terms = scipy.special.rel_entr([failures, kept - failures], [mean, kept - mean])
        variance = 1 + mean * log_stderr**2 / (1 - predicted.value)
        agrees = bool(2 * terms.sum() / variance < _ALARM_SIGMAS**2)
    if not agrees:
        check = option("`stim-insitu check`", "stim_insitu.check")
        warn(
            f"The shots disagree with the prediction: {failures:,} of {kept:,} failed, a rate of "
            f"{rate}, but the model gives {predicted}. The device may have noise that the model "
            f"lacks, such as leakage or bursts; {check} looks for it."
        )
    return Counted(shots, kept, failures, rate, agrees)
