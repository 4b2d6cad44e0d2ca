import numpy as np
import pytest

from stim_insitu._base.arguments import require_seed, require_whole
from stim_insitu._base.errors import InputError


@pytest.mark.parametrize("value", [1, 4, np.uint8(2)])
def test_whole_numbers_in_range_become_int(value):
    number = require_whole("blocks", value, 1, 4)
    assert (type(number), number) == (int, value)


@pytest.mark.parametrize("value", [0, 5, True, np.True_, 2.0, "2", None])
def test_all_else_is_refused_by_name(value):
    with pytest.raises(InputError, match=r"blocks is .*, but must be a whole number from 1 to 4"):
        require_whole("blocks", value, 1, 4)


def test_a_seed_may_be_none_or_zero_but_not_false():
    assert (require_seed(None), require_seed(0)) == (None, 0)
    with pytest.raises(InputError, match="seed is False"):
        require_seed(False)
