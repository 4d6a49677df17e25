"""The table of what does not combine gives both the refusals and the manual's table."""

import pytest
from helpers.support import ROOT

import loopcert as lc
from loopcert.verify.combinations import CONFLICTS, require_compatible, table


def test_the_manual_has_the_table():
    assert table() in (ROOT / "docs" / "certify.md").read_text("utf-8")


@pytest.mark.parametrize("conflict", CONFLICTS, ids=lambda conflict: "+".join(f.name for f in conflict.features))
def test_a_conflict_is_refused_only_when_all_of_it_is_asked_for(conflict):
    asked = dict.fromkeys(conflict.features, True)
    with pytest.raises(lc.InputError) as refusal:
        require_compatible(asked)
    assert conflict.why in str(refusal.value) and conflict.remedy in str(refusal.value)
    for feature in conflict.features:
        require_compatible(asked | {feature: False})
