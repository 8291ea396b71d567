import math

import pytest

from bms_runtime import Estimator, InputError, LoadPlan, Sample, load_cell, step_all
from bms_runtime.inference.network import OnnxNetwork


def mixed_packs(cell):
    plan = LoadPlan([0], current_a=[-3.0])
    other = load_cell(chemistry="nmc", capacity_ah=3.0)
    return [Estimator(cell), Estimator(cell), Estimator(cell, plan=plan), Estimator(other), Estimator(other)]


def at_one_hertz(samples):
    """The same load, shortened so that its samples are a second apart."""
    return [sample._replace(time_s=float(at)) for at, sample in enumerate(samples)]


def test_packs_that_step_together_get_what_they_would_alone(cell, samples):
    together, apart = mixed_packs(cell), mixed_packs(cell)
    for at in range(700):
        due = [samples[at + 40 * (pack % 3)] for pack in range(len(together))]
        due[1] = due[1]._replace(voltage_v=math.nan) if at % 50 == 7 else due[1]
        for got, estimator, sample in zip(step_all(together, due), apart, due, strict=True):
            assert got == estimator.step(sample)


def test_cells_that_were_loaded_apart_share_their_networks():
    one, other = (load_cell("samsung-30t", cutoff_v=cutoff_v).networks for cutoff_v in (2.6, 2.7))
    assert len(one) == 6 and all(one[name] is other[name] for name in one)


def test_a_wrong_list_is_refused_before_any_pack_steps(cell):
    one, other, sample = Estimator(cell), Estimator(cell), Sample(0, 3.8, -1, 25)
    before = one.dump_state()
    with pytest.raises(InputError, match="2 estimators got 1"):
        step_all([one, other], [sample])
    with pytest.raises(InputError, match="twice"):
        step_all([one, other, one], [sample] * 3)
    assert one.dump_state() == before
    assert step_all([], []) == []


def test_a_forecast_between_samples_changes_nothing_and_leaves_none_for_the_step(cell, samples, monkeypatch):
    stream, plain, prompt = at_one_hertz(samples[:900]), Estimator(cell), Estimator(cell)
    wanted, forecasts, run = list(map(plain.step, stream)), [], OnnxNetwork.outputs

    def counted(self, *inputs):
        forecasts.append(self.card.quantity == "eod")
        return run(self, *inputs)

    monkeypatch.setattr(OnnxNetwork, "outputs", counted)
    in_steps = between = 0
    for sample, before, estimate in zip(stream, [wanted[0], *wanted], wanted, strict=False):
        forecasts.clear()
        assert prompt.step(sample) == estimate
        in_steps += sum(forecasts) * (before.eod_s is not None and sample.time_s > 300)
        forecasts.clear()
        prompt.catch_up()
        between += sum(forecasts)
    assert in_steps == 0 and between > 3


def test_a_forecast_that_is_still_due_survives_a_restart(cell, samples):
    unbroken, restarted, restarts = Estimator(cell), Estimator(cell), 0
    for sample in at_one_hertz(samples[:900]):
        assert restarted.step(sample) == unbroken.step(sample)
        if restarted.behind:
            data, restarted, restarts = restarted.dump_state(), Estimator(cell), restarts + 1
            restarted.restore_state(data)
    assert restarts > 3
