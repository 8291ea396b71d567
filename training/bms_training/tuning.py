"""Searching a recipe's sizes and learning settings with Optuna, for the first stage of any model."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import optuna
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import BaseTrial, TrialState

from bms_bridge import InputError
from bms_runtime.util.storage import encode, write_atomically
from bms_training.data.examples import Examples
from bms_training.loop import VALIDATIONS, DivergedError, train
from bms_training.runs import RunConfig, RunFolder, Tuned

TUNED_FILE = "tuned.json"
_WEIGHT_DECAYS = (1e-4, 0.3)
_ENDED = (TrialState.COMPLETE, TrialState.PRUNED)


def tune(
    config: RunConfig, examples: Callable[[RunFolder, RunConfig], tuple[Examples, Examples]], out: Path, trials: int
) -> tuple[Tuned, optuna.Study]:
    """Until the study in `out` has `trials` in all. Processes that share the folder share the study."""
    out.mkdir(parents=True, exist_ok=True)
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(
        storage=JournalStorage(JournalFileBackend(str(out / "study.jsonl"))),
        study_name="bms-train",
        pruner=optuna.pruners.HyperbandPruner(min_resource=2, max_resource=VALIDATIONS),
        load_if_exists=True,
    )
    if "settings" not in study.user_attrs:
        study.set_user_attr("settings", encode(config).decode())
    stored = RunConfig.decode(study.user_attrs["settings"].encode(), out)
    config = config.continuing(stored, out)
    if config != stored:
        raise InputError(f"{out} holds a study with other settings. Repeat those to resume it, or choose a new --out.")
    training, validation = examples(RunFolder(out), config)

    def objective(trial: optuna.Trial) -> float:
        def watch(share: float, loss: float) -> None:
            trial.report(loss, round(share * VALIDATIONS))
            if share < 1 and trial.should_prune():
                raise optuna.TrialPruned

        chosen = config.using(_suggest(trial, config))
        with tempfile.TemporaryDirectory(dir=out) as scratch:
            try:
                return train(chosen.build(), chosen.stages[0], training, validation, config.seed, Path(scratch), watch)
            except DivergedError as error:
                raise optuna.TrialPruned from error

    if not study.trials:  # The recipe as it stands is the one to beat.
        stage = config.stages[0]
        rates = {"learning_rate": stage.learning_rate, "weight_decay": max(stage.weight_decay, _WEIGHT_DECAYS[0])}
        study.enqueue_trial({"batch_size": stage.batch_size, **rates, **_searched(config)})
    while len(study.get_trials(deepcopy=False, states=_ENDED)) < trials:
        # Seeded by the trial's number, so that a resumed search does not draw its first trials again.
        study.sampler = optuna.samplers.TPESampler(seed=(config.seed * 100_003 + len(study.trials)) % 2**32)
        study.optimize(objective, n_trials=1)
    if not study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,)):
        raise InputError("No trial has run to its end. Repeat the command with more --trials.")
    best = _suggest(study.best_trial, config)
    write_atomically(out / TUNED_FILE, encode(best))
    return best, study


def _searched(config: RunConfig) -> dict[str, int]:
    """A part that the recipe leaves out, with a size of 0, stays out."""
    return {name: size for name, size in config.sizes.items() if size and name not in ("heads", "window")}


def _suggest(trial: BaseTrial, config: RunConfig) -> Tuned:
    """Around the recipe's own values."""
    stage, sizes = config.stages[0], dict(config.sizes)
    for name, size in _searched(config).items():
        step = 1 if name == "layers" else max(8, config.sizes.get("heads", 1))
        sizes[name] = trial.suggest_int(name, max(size // 2 // step, 1) * step, 2 * size // step * step, step=step)
    return Tuned(
        config.architecture,
        sizes,
        trial.suggest_float("learning_rate", stage.learning_rate / 8, stage.learning_rate * 4, log=True),
        trial.suggest_int("batch_size", stage.batch_size // 2, stage.batch_size * 2, step=stage.batch_size // 2),
        trial.suggest_float("weight_decay", *_WEIGHT_DECAYS, log=True),
    )


def summary(best: Tuned, study: optuna.Study) -> str:
    pruned, ended = (len(study.get_trials(deepcopy=False, states=states)) for states in (_ENDED[1:], _ENDED))
    chosen = ", ".join(f"{name} {value:.3g}" for name, value in study.best_params.items())
    return (
        f"{ended} trials, {pruned} pruned. Best validation loss {study.best_value:.4g}: {best.architecture}, {chosen}"
    )
