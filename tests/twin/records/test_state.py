import io
import zipfile

import numpy as np
import pytest

from heatlab import InputError
from heatlab.twin.records.checkpoints import pack, unpack


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in members.items():
            archive.writestr(name.replace("_", "."), data)
    return content.getvalue()


@pytest.mark.parametrize("compress", [False, True])
def test_a_state_comes_back_bit_for_bit(compress):
    state = {"a": [0.1 + 0.2, None, "é", np.int64(3)], "b": {"c": np.eye(2, dtype=np.float32) / 3}}
    back = unpack(pack(state, compress=compress))
    np.testing.assert_equal(back, state)
    assert back["b"]["c"].dtype == np.float32


def test_a_state_is_packed_alike_at_any_time(monkeypatch):
    state = {"a": 1, "b": np.eye(2)}
    first = pack(state)
    monkeypatch.setattr("time.time", lambda: 1e9)
    assert pack(state) == first


@pytest.mark.parametrize("value", [object(), {1: 2}, np.array([object()]), {1, 2}])
def test_other_objects_are_not_stored(value):
    with pytest.raises(TypeError, match="a state holds"):
        pack({"x": value})


def test_a_pickled_array_is_refused():
    array = io.BytesIO()
    np.save(array, np.array([{}]), allow_pickle=True)
    index = '{"format": 1, "state": {"$array": "a.npy"}}'
    with pytest.raises(InputError, match="here: not a state"):
        unpack(zipped(state_json=index, a_npy=array.getvalue()), "here")


def test_a_cut_file_and_a_later_format_are_explained():
    with pytest.raises(InputError, match="not a state"):
        unpack(pack({"a": np.ones(99)})[:200])
    with pytest.raises(InputError, match="format 2 needs a newer heatlab"):
        unpack(zipped(state_json='{"format": 2, "state": {}}'))


@pytest.mark.parametrize("compress", [False, True])
def test_any_damaged_byte_is_refused_or_harmless(compress):
    state = {"name": "mpc", "table": np.arange(9.0)}
    content, random, refused = pack(state, compress=compress), np.random.default_rng(1), 0
    for place, byte in enumerate(content):
        for other in {byte ^ 1, byte ^ 0x80, 12, 14, 255, int(random.integers(256))} - {byte}:
            try:
                back = unpack(content[:place] + bytes([other]) + content[place + 1 :], "here")
            except InputError as error:
                refused += str(error).startswith("here: ")
            else:
                np.testing.assert_equal(back, state)
    assert refused > len(content)
