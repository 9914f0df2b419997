"""No public name, argument or flag of a release is lost or reordered."""

import json
from pathlib import Path

import pytest

from tests.interface import breaks, interface, parameters

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("*/interface.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.parent.name)
def test_every_released_call_still_fits(release):
    released, now = json.loads(release.read_text(encoding="utf-8")), interface()
    assert len(released) > 500
    assert not [name for name in released if name not in now]
    assert not {name: found for name, old in released.items() if (found := breaks(old, now[name]))}


@pytest.mark.parametrize(
    ("changed", "fits"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: 0, True),
        (lambda a, b=1, c=2: 0, True),
        (lambda b=1, a=0, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, e: 0, False),
    ],
)
def test_the_check_sees_each_kind_of_break(changed, fits):
    assert (not breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(changed))) == fits
