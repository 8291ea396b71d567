"""A run folder: its config, best weights, cell profile and the inputs that an export is checked on."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from bms_bridge import InputError
from bms_runtime.cell.profile import PROFILE_VERSION, CellProfile
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.util.storage import decode, encode, read_bytes, write_atomically
from bms_training.data.examples import Examples
from bms_training.distributed import leader_first
from bms_training.fitting.verdict import VERDICT_VERSION, Verdict
from bms_training.loop import Stage
from bms_training.models import ARCHITECTURES
from bms_training.models.base import Network
from bms_training.tensors import read_tensors, write_tensors

RUN_VERSION = 2
TUNED_VERSION = 1
VERDICT_FILE = "held-out.json"
_FIX = "Give the --out folder of a finished bms-train command."
# The first release's names for what has changed since.
_SUCCESSORS = {"gru": "gru_qv", "gru_lstm": "gru_qv_lstm", "accept": "accept_tft"}
_RENAMED_EXAMPLES = {"mean_rate_c": "mean_c_rate"}
_MIGRATIONS = {1: lambda document: document | {"first_release": True}}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuned:
    """What `bms-train tune` found, for a recipe's first stage."""

    architecture: str
    sizes: dict[str, int]
    learning_rate: float
    batch_size: int
    weight_decay: float
    format_version: int = TUNED_VERSION

    @staticmethod
    def read(path: Path) -> "Tuned":
        fix = "Give the tuned.json that bms-train tune wrote."
        return decode(read_bytes(path, fix), Tuned, TUNED_VERSION, path, fix)


@dataclass(frozen=True)
class RunConfig:
    architecture: str
    sizes: dict[str, int]
    stages: list[Stage]
    examples: int
    seed: int
    cell: str | None = None
    source: str | None = None  # A digest of the weights and logs that it starts from; for life, the sets left out.
    card: ModelCard | None = None  # Set when training has finished.
    first_release: bool = field(default=False, compare=False)  # That release began it.
    format_version: int = RUN_VERSION

    @staticmethod
    def decode(data: bytes, source: Path) -> "RunConfig":
        return decode(data, RunConfig, RUN_VERSION, source, _FIX, _MIGRATIONS)

    def continuing(self, stored: "RunConfig", folder: Path) -> "RunConfig":
        """The settings to go on with in a folder that has `stored` ones.

        Recipes and shipped weights have changed since the first release, so no command gives its settings again.
        Unfinished work that it began on the same model is therefore finished as it was begun.
        """
        same_stages = [stage.name for stage in stored.stages] == [stage.name for stage in self.stages]
        same_model = same_stages and self._takes_up(stored.architecture) and stored.seed == self.seed
        if stored == self or stored.card or not (stored.first_release and same_model):
            return self
        _log.warning(
            "An earlier release began %s, so it goes on with the settings and examples that are stored there. "
            "For today's recipe, choose a new --out.",
            folder,
        )
        return stored

    def _takes_up(self, architecture: str) -> bool:
        return self.architecture in (architecture, _SUCCESSORS.get(architecture))

    def scaled(self, effort: float) -> "RunConfig":
        stages = [replace(stage, steps=max(round(stage.steps * effort), 1)) for stage in self.stages]
        return replace(self, stages=stages, examples=max(round(self.examples * effort), 64))

    def using(self, tuned: Tuned | None) -> "RunConfig":
        if tuned is None:
            return self
        if not self._takes_up(tuned.architecture) or set(tuned.sizes) != set(self.sizes):
            raise InputError(
                f"These settings were tuned for {tuned.architecture}, and this recipe trains {self.architecture}. "
                "Tune the same model and recipe."
            )
        name, steps = self.stages[0].name, self.stages[0].steps
        first = Stage(name, steps, tuned.learning_rate, tuned.batch_size, tuned.weight_decay)
        return replace(self, sizes=tuned.sizes, stages=[first, *self.stages[1:]])

    def build(self) -> Network:
        torch.manual_seed(self.seed)
        return ARCHITECTURES[self.architecture](**self.sizes)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._config = path / "config.json"
        self._profile = path / "cell.json"
        self._verdict = path / VERDICT_FILE

    def settings(self, asked: RunConfig) -> RunConfig:
        """What to `begin` with, for a recipe that has changed since the first release."""
        return asked.continuing(self.config(), self.path) if self.has_network() else asked

    def begin(self, config: RunConfig) -> Network:
        """Start a run, or take up the same run again."""
        if self.has_network() and replace(self.config(), card=None) != config:
            raise InputError(
                f"{self.path} holds a run with other settings. Repeat those to resume it, or choose a new --out."
            )
        with leader_first():
            self.path.mkdir(parents=True, exist_ok=True)
            if not self.has_network():
                write_atomically(self._config, encode(replace(config, first_release=False)))
        return config.build()

    def examples(self, name: str, make: Callable[[], Examples]) -> Examples:
        """Kept on disk, so that resuming does not simulate and replay everything again."""
        path = self.path / f"examples-{name}.safetensors"
        with leader_first():
            if not path.exists():
                write_tensors(path, make())
        stored = read_tensors(path, "Delete it and it will be made again.")[0]
        return {_RENAMED_EXAMPLES.get(key, key): values for key, values in stored.items()}

    def finish(self, model: Network, card: ModelCard, held_out: Examples) -> None:
        weights = {name: value.numpy() for name, value in model.state_dict().items()}
        with leader_first() as leads:
            if leads:
                write_tensors(self.path / "best.safetensors", weights)
                write_tensors(self.path / "check.safetensors", model.inputs(held_out))
                write_atomically(self._config, encode(replace(self.config(), card=card)))

    def has_network(self) -> bool:
        return self._config.exists()

    def config(self) -> RunConfig:
        return RunConfig.decode(read_bytes(self._config, _FIX), self._config)

    def load(self) -> tuple[Network, ModelCard, Examples]:
        """The finished network, its card and its check inputs."""
        return *self.network(), read_tensors(self.path / "check.safetensors", _FIX)[0]

    def digest(self) -> str:
        return hashlib.sha256(read_bytes(self.path / "best.safetensors", _FIX)).hexdigest()[:16]

    def network(self) -> tuple[Network, ModelCard]:
        config = self.config()
        if config.card is None:
            raise InputError(f"{self.path} has not finished training. Repeat its bms-train command to resume.")
        weights = read_tensors(self.path / "best.safetensors", _FIX)[0]
        try:
            model = config.build()
            model.load_state_dict({name: torch.from_numpy(value) for name, value in weights.items()})
        except (KeyError, TypeError, RuntimeError) as error:
            raise InputError(f"The weights in {self.path} do not fit its config.json. {_FIX}") from error
        return model.eval(), config.card

    def save_profile(self, profile: CellProfile) -> None:
        with leader_first() as leads:
            if leads:
                self.path.mkdir(parents=True, exist_ok=True)
                write_atomically(self._profile, encode(profile))

    def profile(self) -> CellProfile | None:
        if not self._profile.exists():
            return None
        return decode(read_bytes(self._profile, _FIX), CellProfile, PROFILE_VERSION, self._profile, _FIX)

    def save_verdict(self, verdict: Verdict) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        write_atomically(self._verdict, encode(verdict))

    def verdict(self) -> Verdict | None:
        """Only `fit` leaves one, and its first release did not."""
        if not self._verdict.exists():
            return None
        return decode(read_bytes(self._verdict, _FIX), Verdict, VERDICT_VERSION, self._verdict, _FIX)


# A recipe, and what makes the training and validation examples of its first stage.
Search = tuple[RunConfig, Callable[[RunFolder, RunConfig], tuple[Examples, Examples]]]
