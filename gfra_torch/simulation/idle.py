"""Settings that others leave without effect, or with only a part of theirs."""

from gfra_torch.channel.delay_statistics import has_delays
from gfra_torch.core.errors import require
from gfra_torch.simulation.inputs import Inputs
from gfra_torch.simulation.settings.propagation import HALL_SIDES_M
from gfra_torch.simulation.settings.system import Settings
from gfra_torch.simulation.tr38901 import beyond_the_model

_OF_ARRAYS = (
    "antenna_correlation",
    "angular_spread_deg",
    "array_orientation_deg",
    "angle_error_deg",
)


def idle_settings(settings: Settings, inputs: Inputs) -> dict[str, str]:
    """Each setting whose value changes nothing here, with the words for why."""
    aps = inputs["ap_positions"]
    spread = settings.symbols("delay_spread_ns")
    delayed = (
        spread
        or settings.symbols("timing_error_ns")
        or settings.gain_source in ("paths", "channel_model")
        or (settings.travels and _has_distances(settings, inputs))
    )
    turned = (
        settings.in_force("frequency_offset_hz")
        or settings.ap_frequency_offset_hz
        or settings.speed_m_per_s
    )
    planned = inputs["plan"] is not None
    stated = settings.stated_waveform
    rules = [
        (
            "max_power_mw",
            settings.mean_power_mw is not None and settings.power_control != "target",
            "with mean_power_mw",
        ),
        ("roll_off", not delayed, "without delays, such as a profile's"),
        ("roll_off", stated is not None, "with num_subcarriers or waveform"),
        ("num_drops", settings.deployment_seed is not None, "with deployment_seed"),
        ("wrap_around", settings.channel_model in HALL_SIDES_M, "in a factory's hall"),
        ("num_paths", not spread, "without delay_spread_ns or a profile"),
        *((name, settings.num_antennas == 1, "where num_antennas is 1") for name in _OF_ARRAYS),
        ("shadowing_distance_m", not settings.shadowing_db, "where shadowing_db is 0"),
        ("angle_error_deg", not settings.tells_covariance, "where spatial_covariance is false"),
        ("faulty_aps", not settings.has_faults, "without a fault, such as tone_db"),
        ("deployment_seed", planned, "with plan"),
        (
            "bandwidth_hz",
            planned and not (delayed or turned or stated),
            "with plan, where there are no delays",
        ),
        (
            "area_side_m",
            aps is not None
            and inputs["ue_positions"] is not None
            and settings.channel_model not in HALL_SIDES_M,
            "with ap_positions and ue_positions",
        ),
        ("ap_height_m", aps is not None and aps.shape[1] == 3, "where ap_positions has heights"),
    ]
    return {name: why for name, holds, why in rules if holds}


def remarks(settings: Settings, inputs: Inputs) -> list[str]:
    """What a user should hear of: settings in vain or out of range, and a profile's lost parts."""
    idle = idle_settings(settings, inputs)
    found = [f"{name} has no effect {why}" for name, why in idle.items() if settings.is_set(name)]
    source = settings.gain_source
    if not _has_distances(settings, inputs):
        require(
            not settings.travel_time, f"travel_time needs distances, and this {source} has none"
        )
        if has_delays(settings.profile) and settings.travel_time is None and source != "paths":
            lost = "travel time" + " and delay spread" * (source == "channels")
            found.append(
                f"this {source} has no distances, so profile runs without its {lost}; "
                "set travel_time to false to say so"
            )
    traced = inputs["paths"]
    require(
        not (settings.spatial_covariance and traced and traced.a.shape[2] < settings.num_antennas),
        "spatial_covariance needs paths that were traced for each antenna, and these are for one",
    )
    return found + beyond_the_model(settings, inputs)


def _has_distances(settings: Settings, inputs: Inputs) -> bool:
    plan = inputs["plan"]
    placed = settings.gain_source in (None, "channel_model")
    return placed or (plan is not None and plan.distance_m is not None)
