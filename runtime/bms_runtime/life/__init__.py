"""Forecasting capacity, and the cycle at which life ends."""

from bms_runtime.features.life import DEFAULT_EOL_SOH
from bms_runtime.life.ensemble import ENSEMBLE, LifeForecast, check_eol_soh, check_model, choose_networks, forecast_life

__all__ = [
    "DEFAULT_EOL_SOH",
    "ENSEMBLE",
    "LifeForecast",
    "check_eol_soh",
    "check_model",
    "choose_networks",
    "forecast_life",
]
