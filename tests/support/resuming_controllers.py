"""Checking that a home's controller goes on from its saved state as if it had never stopped."""

from heatlab.twin.records.checkpoints import pack, unpack


def assert_resumes(controller, new, episode, steps, every):
    """Step it beside a `new` one that takes its state every so many steps. Return the last such."""
    for step in range(steps):
        if step % every == 0:
            resumed = new()
            resumed.load_state(unpack(pack(controller.save_state())))
        seen, outlook = episode.observe(), episode.outlook()
        request = controller.act(seen)
        assert resumed.act(seen) == request
        for each in (controller, resumed) if outlook else ():
            each.replan(outlook)
        episode.step(request)
    assert request
    return resumed
