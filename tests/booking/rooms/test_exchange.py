import numpy as np

from casp_keras.booking.rooms.exchange import Change, best_exchange


def test_a_ring_through_three_rooms_beats_the_best_swap_though_one_room_loses():
    swap = {Change(0, 0, 1): 0.1, Change(1, 1, 0): 0.1}
    rest_of_ring = {Change(1, 1, 2): 0.3, Change(2, 2, 0): -0.1}
    unanswered = {Change(2, 2, None): 0.9}
    gains = swap | rest_of_ring | unanswered
    assert best_exchange(list(gains), np.array(list(gains.values()))) == [0, 2, 3]


def test_nothing_changes_if_all_exchanges_lose():
    assert best_exchange([Change(0, 0, None), Change(1, None, 0)], np.array([0.1, -0.2])) == []
