"""Importing a module by the name that it had up to version 1.3, as settings and pickles do."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

#: The earlier folders, each with its files that were renamed or split. No two files share a name,
#: so the others are found by theirs.
_FOLDERS = {
    "": "part:base_module picture:figure records:plain",
    **dict.fromkeys(("design", "files.arrays", "files.recordings", "files.tables"), ""),
    **dict.fromkeys(("files", "options", "plots"), ""),
    "waveforms": "base:waveform",
    "air": "expectation:delay_statistics modes:basis_expansion timing:fine_timing",
    "kernel": "patience:compiler exact:kernel posterior:gaussian",
    "kernel.compiled": "block:lane_block listening:local_posterior rounds:fused_rounds",
    "priors": "base:channel_prior delays:delay_prior flat:flat_prior",
    "steps": "activity:activity_prior fusion:evidence_fusion+faster_steps+algorithm1 "
    "updates:faster_steps+algorithm1",
    "neural": "candidates:shortlist grid:path_grid posterior:block_covariance",
    "receivers": "base:receiver unfolded:architecture details:mode_details "
    "variational:algorithm1 compiled_rounds:fastest_rounds neural:network "
    "covariance:covariance_ml bounds:genies chunks:execution",
    "pipeline": "fronthaul:fronthaul_bits",
    "diagnosis": "fit:examination picture:health_picture",
    "packets": "receiver:packet_receiver",
    "files.recordings": "result:result_file",
    "simulation": "delays:path_delays",
    "simulation.settings": "activity:activity_settings air:impairment_settings "
    "channel_model:channel_model_settings faults:fault_settings "
    "geometry:geometry_settings mismatch:mismatch_settings "
    "packets:packet_settings pilots:pilot_settings power:power_settings "
    "sources:source_settings system:all_settings waveform:waveform_settings",
    "site": "model:site_model picture:site_picture prior:site_prior "
    "receiver:site_receiver statistics:link_statistics",
    "prach": "base:preamble_receiver correlator:preamble_correlator "
    "detector:preamble_detector paths:path_model picture:profiles_picture "
    "simulation:simulated_occasions tables:standard_tables",
    "metrics": "fronthaul:message_sizes",
    "sweeps": "job:window_job options:sweep_options released:released_sweeps",
    "bench": "iteration:vb_iteration prach:preamble_times receivers:receiver_times",
    "training": "data:simulated_data delays:delays_picture fit:training_run "
    "identity:run_identity module:unfolded_model pictures:board_pictures "
    "released:released_runs",
    "cli": "prach:find_preambles fit:fit_site",
    "data": "",
}
_RENAMED = {"Part": "BaseModule", "AirSettings": "ImpairmentSettings"}


class _Moved:
    """The finder and loader of those names. It is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, inside = name.partition(".")
        if package != __package__ or not inside:
            return None
        folder, _, stem = inside.rpartition(".")
        homes = [] if inside in _FOLDERS else _homes(folder, stem)
        if not homes and inside not in _FOLDERS:
            return None
        return ModuleSpec(name, self, loader_state=homes, is_package=not homes)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        for home in map(import_module, module.__spec__.loader_state):
            own = {name: value for name, value in vars(home).items() if not name.startswith("__")}
            own |= {old: own[new] for old, new in _RENAMED.items() if new in own}
            module.__dict__.update(own, __file__=home.__file__)


def _homes(folder: str, stem: str) -> list[str]:
    if folder not in _FOLDERS:
        return []
    renamed = dict(pair.split(":") for pair in _FOLDERS[folder].split())
    root = Path(__file__).parent
    files = (file for new in renamed.get(stem, stem).split("+") for file in root.rglob(f"{new}.py"))
    return [".".join(file.relative_to(root.parent).with_suffix("").parts) for file in files]


def install() -> None:
    """Let Python's imports fall back on the earlier names."""
    sys.meta_path.append(_Moved())
