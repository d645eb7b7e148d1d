"""A multi-cell downlink's settings. The defaults are the QDDRA paper's."""

import math
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

_MAX_SNR_DB = 120  # past this, the noise is lost in rounding


class CellScenario(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    cells: int = Field(1, ge=1, le=19)
    users_per_cell: int = Field(4, ge=1, le=16)
    transmit_antennas: int = Field(1, ge=1, le=16)
    receive_antennas: int = Field(1, ge=1, le=8)
    slot_s: float = Field(0.04, ge=0.001, le=1)
    bandwidth_mhz: float = Field(1, ge=0.18, le=400)
    power_w: float = Field(4, ge=1e-6, le=1e6)  # of each base station; the noise is 1 W
    snr_gap: float = Field(1.34, ge=1, le=100)
    radius_m: float = Field(100, gt=0, le=1e5)
    min_distance_m: float = Field(10, ge=0.1)
    doppler_hz: float = Field(10, ge=0, le=1000)
    # The paper leaves the large-scale fading open. These follow WMMSE's paper (Shi et al., 2011).
    unit_gain_distance_m: float = Field(200, gt=0, le=1e6)
    path_loss_exponent: float = Field(3, ge=2, le=6)
    shadowing_db: float = Field(8, ge=0, le=20)
    shadowing_distance_m: float = Field(20, ge=0.001)  # over which it decorrelates
    walking_m_per_s: float = Field(1.4, ge=0, le=100)
    move_every_s: float = Field(5, gt=0, le=1e6)
    quality_memory: float = Field(0.9, ge=0, lt=1)  # the paper's 1 - beta
    iterations: int = Field(10, ge=1, le=1000)  # of the scheduler, in each slot

    @property
    def users(self) -> int:
        return self.cells * self.users_per_cell

    @model_validator(mode="after")
    def _check_distances(self) -> Self:
        if self.min_distance_m >= self.radius_m:
            raise ValueError(f"min_distance_m must be below radius_m ({self.radius_m:g})")
        loss_db = (
            10
            * self.path_loss_exponent
            * math.log10(self.min_distance_m / self.unit_gain_distance_m)
        )
        if 10 * math.log10(self.power_w) - loss_db + 3 * self.shadowing_db > _MAX_SNR_DB:
            raise ValueError(
                f"the nearest user could pass {_MAX_SNR_DB} dB of signal over noise; lower "
                "power_w, unit_gain_distance_m, path_loss_exponent or shadowing_db"
            )
        return self


SCENARIOS = {
    "single": CellScenario(),
    "multi": CellScenario(cells=4, users_per_cell=3, transmit_antennas=3, receive_antennas=2),
}
