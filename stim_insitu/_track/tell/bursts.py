"""Bursts: runs of shots with far more detection events than the rest, by `check`'s test."""

import numpy as np

from stim_insitu._base.table import Table
from stim_insitu._check.leakage import FittedLeakage
from stim_insitu._check.outliers import Outliers
from stim_insitu._track.settings import SETTINGS
from stim_insitu._track.tell.places import files_of
from stim_insitu._track.tracker import Tracker


def find_bursts(tracker: Tracker) -> tuple[Table, int]:
    """The bursts in order, and the number of outlying shots, of which they may hold only some."""
    history, estimate = tracker.history, tracker.fit._fitted
    leakage = FittedLeakage.of(history.reading.plan, estimate)
    found = Outliers.of(estimate, history.total.events, leakage)
    busy = history.busiest[:, history.busiest[1] > found.limit]
    index, events = busy[:, np.argsort(busy[0])]
    starts = np.flatnonzero(np.diff(index, prepend=-np.inf) > SETTINGS.burst_gap)
    stops = np.append(starts, len(index))[1:]
    columns = {
        "first_shot": index[starts],
        "last_shot": index[stops - 1],
        "file": ["".join(files_of(history, shot, shot)) for shot in index[starts].tolist()],
        "shots": stops - starts,
        "most_events": np.maximum.reduceat(events, starts),
    }
    return Table(columns), found.number
