import numpy as np
import pytest

from neurt_jax.procedures.halves import Halves


@pytest.mark.parametrize("folds", [2, 3, 4, 5, 6, 7, 10])
def test_a_folds_two_networks_split_the_other_folds_and_learn_nothing_from_it(folds):
    halves, places = Halves(folds), np.arange(2 * folds)
    numbers = range(halves.networks)
    trains = np.array([halves.is_training(np.int32(number), places) for number in numbers])
    serves = np.array([halves.is_served(np.int32(number), places) for number in numbers])
    for fold in range(folds):
        pair, is_own = np.asarray(halves.serving(np.int32(fold))), places // 2 == fold
        assert pair[0] == fold
        assert (trains[pair].sum(0) == ~is_own).all()
        assert serves[pair][:, is_own].all()
    assert not (trains & serves).any()
    assert (~trains & ~serves).any(1).all()  # Some tests are left to validate each.


def test_five_folds_need_five_networks():
    assert Halves(5).networks == 5
