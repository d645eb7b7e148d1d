"""The daemon's settings: defaults, then the TOML file, then command-line flags."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import platformdirs
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from modem_bridge.errors import InputError
from modem_bridge.text import read_text
from offline_models.card import DEFAULT_LIVE_MODEL, DEFAULT_MODEL, describe_invalid

PLAYER_POLICY = "player"
MAX_NAME_LENGTH = 64
_MAX_FILE_BYTES = 2**20


def _printable(name: str) -> str:
    if not name.isprintable():
        raise ValueError("a name may hold printable characters only")
    return name


def _origin(text: str) -> str:
    """As a browser spells it in the Origin header."""
    origin = text.lower().removesuffix("/")
    if not re.fullmatch(r"[a-z][a-z0-9+.-]*://([a-z0-9._-]+|\[[0-9a-f:]+\])(:[0-9]{1,5})?", origin):
        raise ValueError(f"{text!r} is no origin; write one as in https://video.example:8443")
    return re.sub(r"^(http://.*):80$|^(https://.*):443$", r"\1\2", origin)


Name = Annotated[str, Field(max_length=MAX_NAME_LENGTH), AfterValidator(_printable)]
Origin = Annotated[str, AfterValidator(_origin)]


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class TuningSettings(_Section):
    mode: Literal["otpv", "otp", "off"] = "otpv"
    recipe: Literal["replay", "paper"] = "replay"
    start_stage: int = Field(8, ge=2)  # the paper's q
    switch_stage: int | None = Field(None, ge=1)  # the paper's q'; None leaves it to the gate
    gate: bool = True
    window_s: float = Field(7200, ge=300, le=86_400)
    column_width: int = Field(32, ge=1, le=256)
    column_depth: int = Field(1, ge=1, le=4)
    seed: int = Field(0, ge=0)

    cpu_budget: float = Field(0.05, gt=0, le=1)
    threads: int = Field(1, ge=1, le=64)
    max_memory_mb: float = Field(1024, gt=0)
    min_battery_percent: float = Field(30, ge=0, le=100)
    max_machine_load: float = Field(0.9, gt=0, le=1)
    device: Literal["auto", "cpu", "cuda", "mps"] = "cpu"
    gpu_budget: float = Field(0.1, gt=0, le=1)
    gpu_memory_share: float = Field(0.1, gt=0, le=1)

    @model_validator(mode="after")
    def _check_stages(self) -> Self:
        if self.switch_stage is not None and self.switch_stage <= self.start_stage:
            raise ValueError(f"switch_stage must be above start_stage ({self.start_stage})")
        if not self.gate and self.switch_stage is None:
            raise ValueError("without the gate, set switch_stage")
        return self


class StoreSettings(_Section):
    max_size_mb: float = Field(256, ge=1)
    max_age_days: float = Field(90, gt=0)


class WebSettings(_Section):
    port: int | None = Field(None, ge=0, le=65_535)  # None: off. 0: any free port.
    allowed_origins: list[Origin] = []
    dashboard_framed_by: Origin | None = None


class TlsSettings(_Section):
    certificate: Path
    key: Path
    token_file: Path


class ArmSettings(_Section):
    name: Name = Field(min_length=1)
    weight: float = Field(1, gt=0, le=1e9)
    policy: str | None = None  # None: the daemon's model
    tuning: bool | None = None  # None: on if the policy is the daemon's model
    link_data: bool = True
    rescue: bool = True


class TrialSettings(_Section):
    name: Name = ""
    arms: list[ArmSettings] = Field([], max_length=32)
    shadow: str | None = None

    @model_validator(mode="after")
    def _check_arms(self) -> Self:
        if bool(self.name) != bool(self.arms):
            raise ValueError("a trial needs both a name and arms")
        if len({arm.name for arm in self.arms}) < len(self.arms):
            raise ValueError("two arms share a name")
        return self


class Settings(_Section):
    state_dir: Path = Field(default_factory=lambda: platformdirs.user_state_path("linkwise"))
    listen: str | None = None  # None: a private Unix socket in state_dir
    model: str = DEFAULT_MODEL
    live_model: str = DEFAULT_LIVE_MODEL
    sources: list[str] = ["auto"]
    tuning: TuningSettings = TuningSettings()
    store: StoreSettings = StoreSettings()
    web: WebSettings = WebSettings()
    tls: TlsSettings | None = None
    trial: TrialSettings = TrialSettings()
    log_format: Literal["text", "json"] = "text"


def user_config() -> Path | None:
    """The user's own settings file, if there is one."""
    path = platformdirs.user_config_path("linkwise") / "settings.toml"
    return path if path.exists() else None


def configured_state_dir() -> Path:
    return load_settings(user_config(), {}).state_dir


def load_settings(path: Path | None, flags: Mapping[str, Any]) -> Settings:
    """`flags` has dotted keys, such as "tuning.mode"; a value of None means not given."""
    fields: dict[str, Any] = {}
    if path is not None:
        try:
            fields = tomllib.loads(read_text(path, _MAX_FILE_BYTES))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{path}: not valid TOML: {error}") from error
        _validate(fields, f"{path}: ")
        if "state_dir" in fields:
            fields["state_dir"] = path.parent / Path(fields["state_dir"]).expanduser()
        for key, file in fields.get("tls", {}).items():
            fields["tls"][key] = path.parent / Path(file).expanduser()
    for key, value in flags.items():
        if value is not None:
            section, _, name = key.rpartition(".")
            (fields.setdefault(section, {}) if section else fields)[name] = value
    settings = _validate(fields, "")
    if settings.web.allowed_origins and settings.web.port is None:
        raise InputError("web.allowed_origins: the web port is off; give --web-port too")
    if settings.tls and not settings.listen:
        raise InputError("tls: it guards the listen address; give that too, as in 0.0.0.0:50051")
    return settings.model_copy(update={"state_dir": settings.state_dir.expanduser().absolute()})


def _validate(fields: dict[str, Any], origin: str) -> Settings:
    try:
        return Settings.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"{origin}{describe_invalid(error)}; see docs/settings.md") from error
