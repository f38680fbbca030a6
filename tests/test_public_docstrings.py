"""Every public name has an example, and it gives what it shows."""

import doctest

import pytest

import heatlab


@pytest.mark.parametrize("name", heatlab.__all__)
def test_its_examples_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tests = doctest.DocTestFinder().find(getattr(heatlab, name), name, globs={"heatlab": heatlab})
    assert any(test.name == name and test.examples for test in tests), "it has no example"
    runner, faults = doctest.DocTestRunner(verbose=False), []
    for test in tests:
        runner.run(test, out=faults.append)
    assert not faults, "".join(faults)
