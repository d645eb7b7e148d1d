"""The daemon's settings: defaults, then the TOML file, then command-line flags."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import platformdirs
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from modem_bridge.errors import InputError
from modem_bridge.text import read_text
from offline_models.card import DEFAULT_MODEL, describe_invalid

_MAX_FILE_BYTES = 2**20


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


class Settings(_Section):
    state_dir: Path = Field(default_factory=lambda: platformdirs.user_state_path("linkwise"))
    listen: str | None = None  # None: a private Unix socket in state_dir
    model: str = DEFAULT_MODEL
    sources: list[str] = ["auto"]
    tuning: TuningSettings = TuningSettings()
    store: StoreSettings = StoreSettings()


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
    for key, value in flags.items():
        if value is not None:
            section, _, name = key.rpartition(".")
            (fields.setdefault(section, {}) if section else fields)[name] = value
    settings = _validate(fields, "")
    return settings.model_copy(update={"state_dir": settings.state_dir.expanduser().absolute()})


def _validate(fields: dict[str, Any], origin: str) -> Settings:
    try:
        return Settings.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"{origin}{describe_invalid(error)}; see docs/settings.md") from error
