"""One experiment under the decoder: its prediction, and its failures if it has observable flips.

The decoder's prior is the fitted noise itself, as it is for scaled noise and for a forecast. The
`dem` of a fit is chosen among several, and a choice that varied over a series would bend its line.
"""

from collections.abc import Mapping

import stim

from stim_insitu._decode.registry import DecoderLike
from stim_insitu._predict.counted import count_failures
from stim_insitu._predict.estimate import EstimatorOptions
from stim_insitu._predict.long.extrapolate import SETTINGS
from stim_insitu._predict.long.noise import LongNoise
from stim_insitu._predict.noise import Tuned
from stim_insitu._predict.predict import predict
from stim_insitu._predict.prediction import Prediction
from stim_insitu._predict.shot_decoder import ShotDecoder
from stim_insitu._scaling.experiments import Memory


def decoded(
    memory: Memory,
    decoder: DecoderLike,
    scale: Mapping[str, float],
    options: EstimatorOptions,
    seed: int,
) -> tuple[Prediction, tuple[int, int] | None]:
    """The prediction, and the numbers of failures and of shots. Those are never of scaled noise."""
    fit, prior = memory.fit, None
    long = LongNoise.of(fit) if fit else None
    # The shorter lengths of a long experiment, like scaled noise, make their own priors.
    is_given = not scale and not (long and long.num_faults > SETTINGS.most_faults)
    if isinstance(memory.noise, Tuned):
        prior, is_given = memory.noise.dem, False
    elif fit and (is_given or memory.flips):
        prior = stim.DetectorErrorModel(fit.dem_text(choice="fit"))
    prediction = predict(
        memory.noise,
        decoder=decoder,
        decoder_dem=prior if is_given else None,
        scale=scale,
        rounds=memory.rounds,
        seed=seed,
        method=options.method,
        precision=options.precision,
        max_decodes=options.max_decodes,
        threads=options.threads,
    )
    if memory.flips is None or prior is None:
        return prediction, None
    _, kept, failures = count_failures(memory.flips, ShotDecoder(prior, decoder), options.threads)
    return prediction, (failures, kept) if kept else None
