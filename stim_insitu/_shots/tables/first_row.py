"""Whether the first row of a table of one or two bits is a shot, or pandas' names `0` and `0,1`.

Only the number of shots in the files beside it can tell.
"""

from collections.abc import Sequence

from stim_insitu._base.errors import warn
from stim_insitu._shots.records import FileRecords, Records


def settle_first_rows(columns: Sequence[Sequence[Records]]) -> None:
    """Drops each such row that is one too many, and warns where nothing decides.

    The first column is the shots. Each other has one source, or one for each file of shots.
    """
    if not any(_is_doubtful(records) for column in columns for records in column):
        return
    shots, *others = columns
    if others:
        for column in columns:
            for records in column:
                if isinstance(records, FileRecords):
                    records.spool()
    for index, records in enumerate(shots):
        partners = [column[index] for column in others if len(column) == len(shots)]
        certain = [partner for partner in partners if not _is_doubtful(partner)]
        if _is_doubtful(records) and certain:
            _drop_if_surplus(records, _count(certain[0]))
        elif _is_doubtful(records):
            warn(
                f"The first row of {records.name} is read as a shot, though it could be the "
                "header that pandas writes. If it is, save the table with header=False. Columns "
                "with names, such as D0, leave no doubt."
            )
    doubtful = [column for column in others if any(map(_is_doubtful, column))]
    counts = [_count(records) for records in shots] if doubtful else []
    for column in doubtful:
        for records, count in zip(column, counts if column[1:] else [sum(counts)], strict=True):
            if _is_doubtful(records):
                _drop_if_surplus(records, count)


def _is_doubtful(records: Records) -> bool:
    return isinstance(records, FileRecords) and records.may_start_with_header()


def _count(records: Records) -> int:
    return sum(map(len, records.rows())) if records.num_shots is None else records.num_shots


def _drop_if_surplus(records: Records, shots: int) -> None:
    if isinstance(records, FileRecords) and _count(records) == shots + 1:
        records.drop_first_row()
