"""Reference certificates that claim more than they prove."""

import pytest

import loopcert as lc


@pytest.mark.parametrize(
    ("name", "rule"), [("wrong_center", "center"), ("wide_enclosure", "accuracy"), ("wrong_product", "product")]
)
def test_an_unproved_claim_is_refused(name, rule, cases, tmp_path):
    path = cases / "faults" / f"{name}.cert.json"
    assert lc.check(lc.load_certificate(path)).rule == rule
    assert lc.report(path, tmp_path / "report.html") == "invalid"
