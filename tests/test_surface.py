from tests.surface import RECORD, surface


def test_nothing_public_disappears_and_nothing_is_public_by_accident():
    recorded, present = set(RECORD.read_text().splitlines()), set(surface())
    assert not recorded - present, "Programs use these. Bring them back."
    assert not present - recorded, "These are new. If they are to last, run tests/surface.py as it says."
