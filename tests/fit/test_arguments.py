"""Every way into a fit takes the same shot options, and refuses the same bad ones."""

import numpy as np
import pytest
import stim

import stim_insitu
from stim_insitu import InputError

CIRCUIT = stim.Circuit("CX sweep[0] 0\nX_ERROR(0.05) 0\nM 0\nDETECTOR rec[-1]")


def test_a_joint_fit_takes_raw_measurements_with_each_experiments_sweep_bits():
    rng = np.random.default_rng(1)
    sweeps, events = rng.random((2, 4000, 1)) < 0.5, rng.random((2, 4000, 1)) < 0.1
    raw = stim_insitu.fit_jointly(
        [(CIRCUIT, shots) for shots in events ^ sweeps], measurements=True, sweep_bits=list(sweeps)
    )
    plain = stim_insitu.fit_jointly([(CIRCUIT, shots) for shots in events])
    assert [result.circuit for result in raw] == [result.circuit for result in plain]
    assert raw[0].channels["probability"][0] == pytest.approx(0.1, abs=0.025)
    with pytest.raises(InputError, match="one entry for each of the 2 experiments"):
        stim_insitu.fit_jointly([(CIRCUIT, events[0])] * 2, sweep_bits=[None])


@pytest.mark.parametrize("threads", [True, 0, 1.5])
@pytest.mark.parametrize(
    "job",
    [
        stim_insitu.fit,
        stim_insitu.count,
        stim_insitu.check,
        lambda circuit, shots, **options: stim_insitu.fit_jointly([(circuit, shots)], **options),
        lambda circuit, _, **options: stim_insitu.Accumulator(circuit, **options),
    ],
)
def test_threads_must_be_a_whole_number(job, threads):
    with pytest.raises(InputError, match=r"threads is .*, but must be a whole number"):
        job(CIRCUIT, [[False]], threads=threads)
