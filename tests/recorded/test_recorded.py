"""No result moves unnoticed. Other processors round differently, so the bits are left to tools/compare-results."""

import json
from pathlib import Path

import pytest
from recorded.cases import CASES, fingerprints

from dacoupler.schemes.registry import SCHEMES

RECORDED = json.loads(Path(__file__).with_name("results.json").read_text())
# These hold single precision or packed values, where a last digit may fall either way.
COARSE = ("denkf", "venkf-lattice", "etkf-lost", "analyze-blocks", "analyze-spooled")


@pytest.mark.parametrize("name", CASES)
def test_the_results_are_the_recorded_ones(name):
    CASES[name]()
    expected = pytest.approx(RECORDED[name], abs=1e-3 if name in COARSE else 1e-7)
    assert fingerprints(".") == expected, "if that is meant: tools/compare-results --record"


def test_every_scheme_is_on_record():
    assert SCHEMES.keys() <= {name.partition("-")[0] for name in RECORDED}
