"""The differences by which a selection ranks its candidates."""

import numpy as np
import pytest

from pyrsm.methods.selection.differences import Difference, PairedDifferences
from pyrsm.methods.tuning import Tuning


def compared(**costs):
    leads = PairedDifferences(Tuning().unseen_runs)
    for name, own in costs.items():
        leads.record(name, np.array(own, float))
    leads.relay_by(list(costs))
    return leads


@pytest.mark.parametrize(("runs", "t", "deviate"), [(4, 3.182, 1.960), (11, -1.812, -1.645), (31, 2.750, 2.576)])
def test_certainty_matches_the_tables_of_t_and_the_normal(runs, t, deviate):
    assert Difference(2 * t, 2, runs - 1).certainty_above() == pytest.approx(deviate, abs=0.001)


def test_common_noise_cancels_and_failed_runs_are_left_out():
    noise = np.random.default_rng(0).normal(size=400)
    lead = compared(a=noise, b=np.append(np.nan, noise[1:200] + 0.1)).between("a", "b")
    assert (lead.value, lead.freedom + 1) == (pytest.approx(0.1), 199)
    assert 0 < lead.stderr < 0.1 / np.sqrt(199)


def test_streams_that_all_missed_an_event_decide_nothing():
    lead = compared(safe=np.ones(8), risky=np.zeros(8), seen=[0] * 7 + [30]).between("risky", "safe")
    assert lead.value == 1
    assert lead.certainty_above() < 1


def test_a_few_runs_without_a_success_do_not_rule_a_design_out():
    """At the leader's rate of 15%, eight runs have no success with a chance of 27%."""
    leads, leader = PairedDifferences(Tuning().unseen_runs, allows_for_skew=True), -1.0 * (np.arange(700) % 20 < 3)
    for name, costs in {"leader": leader, "unlucky": np.zeros(8), "hopeless": np.zeros(200)}.items():
        leads.record(name, costs)
    assert leads.between("leader", "unlucky").certainty_above() < 2
    assert leads.between("leader", "hopeless").certainty_above() > Tuning().decisive


def test_a_similar_decision_with_many_runs_sharpens_a_comparison():
    rng, direct, relayed, stderrs = np.random.default_rng(0), [], [], []
    for _ in range(200):
        leader, anchor = rng.normal(size=(2, 400))
        newcomer = anchor[:8] + 0.5 + 0.1 * rng.normal(size=8)
        direct.append(compared(leader=leader, newcomer=newcomer).between("leader", "newcomer").value)
        lead = compared(leader=leader, newcomer=newcomer, anchor=anchor).between("leader", "newcomer")
        relayed.append(lead.value)
        stderrs.append(lead.stderr)
    assert np.mean(relayed) == pytest.approx(0.5, abs=0.03)
    assert np.std(relayed) < min(np.std(direct) / 3, 1.2 * np.mean(stderrs))


@pytest.mark.parametrize("common", [0, 0.7, 5])
def test_standard_errors_are_true_and_never_far_above_the_better_of_paired_and_apart(common):
    rng, errors, stderrs = np.random.default_rng(0), [], []
    for _ in range(100):
        costs, leads = (
            common * rng.normal(size=200) + rng.normal(size=(21, 200)),
            PairedDifferences(Tuning().unseen_runs),
        )
        for at, own in enumerate(costs):
            leads.record(at, own[:6] if at else own)
        errors += [(lead := leads.between(0, at)).value for at in range(1, 21)]
        stderrs.append(lead.stderr)
    assert np.std(errors) < 1.1 * np.sqrt(min(2, 1 + common**2) / 6)
    assert 0.9 * np.std(errors) < np.mean(stderrs) < 1.4 * np.std(errors)
