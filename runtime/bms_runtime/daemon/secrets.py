"""Keeping tokens and passwords out of the log and the warnings."""

from bms_runtime.daemon.config import Config


class Secrets:
    """Every one that the configuration has held, as an old token may still open something else."""

    def __init__(self) -> None:
        self._texts: list[str] = []

    def learn(self, config: Config) -> None:
        found = [config.http.token if config.http else None, config.mqtt.password if config.mqtt else None]
        tables = [table for pack in config.packs for table in (pack.source, pack.shunt) if table]
        found += [table["password"] for table in tables if isinstance(table.get("password"), str)]
        # The longest first, as one may be a part of another.
        self._texts = sorted({*self._texts, *filter(None, found)}, key=len, reverse=True)

    def hidden(self, text: str) -> str:
        for secret in self._texts:
            text = text.replace(secret, "***")
        return text


class DiscreetNotes(dict[str, list[str]]):
    """A pack's warnings by owner, with the secrets hidden whoever writes them."""

    def __init__(self, secrets: Secrets) -> None:
        super().__init__()
        self._secrets = secrets

    def __setitem__(self, owner: str, texts: list[str]) -> None:
        super().__setitem__(owner, [self._secrets.hidden(text) for text in texts])
